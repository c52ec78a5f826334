"""Fits two interleaved halves of a scan apart. Each is tested on the other's frames."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from prcli.arrays import Array, squared
from prcli.scan.plan.search import patch_of
from prcli.scan.plan.stages import ScanFit
from prcli.scan.problem.estimate import Estimate
from prcli.scan.verdict.alignment import Match, in_place
from prcli.solvers.driver import Driver

_LEAST_FRAMES, _SHARE = 128, 0.25  # of a scan that take part
_DESCENT, _POLISH, _PROGRESS = 3, 40, 0.02
_RINGS = 32


@dataclass(frozen=True, eq=False)
class Halves:
    """The halves keep the probe, the positions, and the field's outline, but none of its detail."""

    match: Match  # of one half to the other
    carried_over: float  # the share of the fit's gain over the mean frame, on frames not seen

    @classmethod
    def of(cls, driver: Driver, fit: ScanFit) -> Self:
        problem, positions = fit.problem.with_likelihood(0), fit.estimate.positions
        patch = patch_of(problem, positions, max(_LEAST_FRAMES, int(_SHARE * len(positions))))
        whole = fit.estimate.of_frames(patch).cropped()
        start = ScanFit(problem.of_frames(patch), replace(whole, field=_outline(whole)))
        parts, fields, unseen = _interleaved(whole.positions), [], np.zeros(len(patch))
        for own, other in (parts, parts[::-1]):
            half = start.of_frames(own).descended(driver, _DESCENT)
            fields.append(half.polished(driver, _POLISH, _PROGRESS).estimate.field)
            tested = start.at(replace(whole, field=fields[-1])).of_frames(other)
            unseen[other] = tested.rescaled_misfits()
        seen, plain = fit.rescaled_misfits()[patch], problem.scatter[patch]
        # Frames at the rim see parts that no other frame lights.
        inner = np.arange(len(patch)) < 0.6 * len(patch)
        gained = max(float((plain - seen)[inner].sum()), 1e-30)
        common = whole.lit & _inside(whole)
        match = in_place(fields[0], fields[1], common if common.any() else whole.lit)
        return cls(match, float((plain - unseen)[inner].sum()) / gained)

    @property
    def difference(self) -> float:
        """That between the halves, over what sets them apart from an empty field."""
        match = self.match
        values = ((match.field + match.reference) / 2)[match.common]
        contrast = float(np.linalg.norm(values - values.mean()))
        return float(np.linalg.norm((match.field - match.reference)[match.common])) / (
            contrast + 1e-30
        )

    def ring_correlation(self) -> Array:
        """Return rows of frequency (cycles a pixel), correlation and its half-bit threshold."""
        match = self.match
        window = _smoothed(match.common.astype(float), 2.0).real ** 4 * match.common
        first, second = (
            np.fft.fft2((each - np.average(each, weights=window)) * window)
            for each in (match.field, match.reference)
        )
        count = int(np.clip(math.sqrt(window.sum()) / 3, 4, _RINGS))
        rings = np.rint(2 * count * _radii(window.shape)).astype(int).ravel()
        shared, *powers, pixels = (
            np.bincount(rings, each.ravel(), count + 1)[1 : count + 1]
            for each in (
                (first * second.conj()).real,
                squared(first),
                squared(second),
                0 * window + 1,
            )
        )
        roots = np.sqrt(np.maximum(pixels * window.mean(), 1))  # of the independent values
        threshold = (0.2071 + 1.9102 / roots) / (1.2071 + 0.9102 / roots)  # van Heel and Schatz
        correlation = shared / np.sqrt(powers[0] * powers[1] + 1e-60)
        return np.stack([np.arange(1, count + 1) / (2 * count), correlation, threshold], axis=1)


def resolution(rings: Array) -> float | None:
    """Return the half period, in pixels, at which the correlation falls below its threshold.

    A near field's dips at low frequencies and recovers, so the crossing is the one that has the
    most rings on their proper sides.
    """
    frequencies, margins = rings[:, 0], rings[:, 1] - rings[:, 2]
    tally = np.cumsum(np.sign(margins))
    last = int(np.argmax(tally))
    if tally[last] <= 0:
        return None
    if last == len(margins) - 1:
        return 1.0
    crossing = np.interp(0, -margins[last : last + 2], frequencies[last : last + 2])
    return float(0.5 / crossing)


def _interleaved(positions: Array) -> tuple[Array, Array]:
    """Give each frame in turn to the half that has fewer frames near it."""
    sides = np.zeros(len(positions))
    for frame, position in enumerate(positions):
        nearness = 1 / (squared(positions[:frame] - position).sum(axis=1) ** 2 + 1e-6)
        sides[frame] = -1 if nearness @ sides[:frame] > 0 else 1
    return np.flatnonzero(sides > 0), np.flatnonzero(sides < 0)


def _inside(estimate: Estimate) -> Array:
    return np.asarray(estimate.illumination >= 0.6 * estimate.typical_light)


def _outline(estimate: Estimate) -> Array:
    """Keep what is wider than the probe, which a fit takes longest to find."""
    light = estimate.illumination / estimate.typical_light
    width = estimate.probe_width / 4
    weights = _smoothed(light, width).real.clip(0) + 1e-3
    field = _smoothed(estimate.field * light, width) + 1e-3 * estimate.field[estimate.lit].mean()
    sizes = _smoothed(abs(estimate.field) * light, width).real + 1e-3 * abs(field).max()
    return np.asarray(sizes / weights * np.exp(1j * np.angle(field)), estimate.field.dtype)


def _radii(shape: tuple[int, ...]) -> Array:
    return np.asarray(np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.fftfreq(shape[1])))


def _smoothed(values: Array, width: float) -> Array:
    return np.fft.ifft2(
        np.fft.fft2(values) * np.exp(-2 * (np.pi * width * _radii(values.shape)) ** 2)
    )
