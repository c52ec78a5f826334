"""Searches for errors of the geometry that are too large for gradient descent to find.

Most fields have a nonzero mean, so their speckles correlate with those of a uniform field behind
the same masks. The correlation peaks at the right geometry, and needs no fit.
"""

import itertools
import math
from dataclasses import replace
from typing import cast

import numpy as np

from prcli.arrays import Array
from prcli.operators.abilities import Imaged, Masked
from prcli.operators.camera import Camera
from prcli.plans.calibration.estimate import last_frames
from prcli.problem.prediction import Instrument
from prcli.problem.problem import Problem
from prcli.problem.terms.base import Term
from prcli.problem.terms.distances import Distances
from prcli.problem.terms.rotation import Rotation
from prcli.problem.terms.scale import Scale
from prcli.problem.terms.shifts import Shifts

_SEARCH_RANGE = 0.1  # the largest relative error of a distance or scale, and rotation in radians
_FIRST_RADIUS = 24  # the radius, in speckles, of the detector's central part that is searched first
_GRID_STEP = 0.8  # speckles by which one step of the grid moves the outermost pixels in use
_MOST_PIXELS = 6000  # of each frame that enter a correlation, to bound the time
_MOST_DISTANCES = 81  # on the grid of distances, to bound the time
_SIGNIFICANT = 6.0  # standard deviations, which no chance peak on such a grid reaches
_FAR = 0.1  # a stated geometry that lacks this fraction of the peak is beyond a gradient's reach


def far_geometry(problem: Problem, names: set[str]) -> list[Term]:
    """Return rough values for those of the named geometric terms that are far from zero."""
    if not isinstance(problem.operator, Masked):
        return []
    if "shifts" in names and Shifts.size(problem) and (shifts := _search_shifts(problem)):
        return shifts
    found: list[Term] = _search_distances(problem) if "distances" in names else []
    if names & {"rotation", "scale"} and Rotation.size(problem):
        moved = replace(problem, operator=Instrument(problem.operator, found).operator)
        turn, stretch, variant = _search_camera(last_frames(moved, 1 << 20, 2))
        for kind, change in ((Rotation, turn), (Scale, stretch)):
            if change and kind.name in names:
                found.append(kind(problem, np.array([change / kind.unit(problem)]), variant))
    return found


def _uniform_field_moduli(problem: Problem) -> Array:
    """Return the amplitudes that a uniform field would give on the detector."""
    field = problem.new_field() + 1
    problem.constraints.confine(field)
    return problem.operator.moduli(field)


def _correlation_score(measured: Array, predicted: Array) -> float:
    """Return the correlation of two arrays, in standard deviations of what chance would give."""
    measured, predicted = measured - measured.mean(), predicted - predicted.mean()
    products = measured * predicted
    return float(products.sum(dtype=float)) / max(float(np.linalg.norm(products)), 1e-30)


def _is_far(peak: float, stated: float) -> bool:
    """Say whether a correlation peak is significant, and clearly above the stated geometry's."""
    return peak > _SIGNIFICANT and stated < (1 - _FAR) * peak


def _search_shifts(problem: Problem) -> list[Term]:
    """Find each frame's shift by cross-correlation with the speckles of a uniform field.

    Return the term, or nothing if a peak is not significant or no shift exceeds one pixel.
    """
    operator, places = problem.operator, list[tuple[np.intp, ...]]()
    stacks = problem.amplitudes, problem.measured, _uniform_field_moduli(problem)
    for frame, measured, even in zip(*map(operator.natural, stacks), strict=True):
        centred = (frame - float(frame.sum() / max(measured.sum(), 1))) * measured
        # The product is partly whitened, so that an envelope cannot dominate the correlation.
        product = np.fft.rfftn(centred) * np.fft.rfftn(even).conj()
        product /= np.sqrt(abs(product) + 1e-30)
        match = np.fft.irfftn(product, frame.shape, range(frame.ndim))
        if match.max() < _SIGNIFICANT * match.std():
            return []
        # A curved beam gives a broad peak, within which the highest point is a matter of chance.
        is_elsewhere = not places or match.max() - match[places[0]] > _SIGNIFICANT * match.std()
        places.append(np.unravel_index(match.argmax(), match.shape) if is_elsewhere else places[0])
    shape = np.array(operator.data_shape[1:])
    pixels = (np.subtract(places, places[0]) + shape // 2) % shape - shape // 2
    return [Shifts(problem, pixels.ravel().astype(float))] if abs(pixels).max() > 1 else []


def _search_distances(problem: Problem) -> list[Term]:
    """Search a grid for the common factor by which the near-field distances are off.

    Return the term, or nothing unless it correlates clearly better than the stated distances.
    """
    few = last_frames(problem, 1 << 16, 2)
    if not Distances.size(few) or not Distances.size(problem):
        return []
    reach = _SEARCH_RANGE / Distances.unit(few)
    values = np.linspace(-reach, reach, min(2 * math.ceil(reach / 2) + 1, _MOST_DISTANCES))
    scores = []
    for value in values:
        moved = Distances(few, np.array([value])).moved(few.operator)
        predicted = _uniform_field_moduli(replace(few, operator=moved))
        scores.append(_correlation_score(few.data[few.measured], predicted[few.measured]))
    if not _is_far(max(scores), stated=scores[len(scores) // 2]):
        return []
    best = values[np.argmax(scores)] * Distances.unit(few) / Distances.unit(problem)
    return [Distances(problem, np.full(Distances.size(problem), best))]


def _search_camera(problem: Problem) -> tuple[float, float, float]:
    """Search for the camera's rotation and scale, for each possible place of zero frequency.

    Return the rotation in radians, the logarithm of the scale, and the terms' variant. The first
    two are zero unless they correlate clearly better than the stated geometry.
    """
    operator = cast(Imaged, problem.operator)
    predicted = operator.natural(_uniform_field_moduli(problem))
    results = []
    for variant in Rotation.variants(problem):
        stated, score, place = _widening_search(
            problem, operator.nominal_camera(bool(variant)), predicted
        )
        results.append((score, stated, *place, variant))
    score, stated, turn, stretch, variant = max(results)
    return (turn, stretch, variant) if _is_far(score, stated) else (0.0, 0.0, variant)


def _widening_search(
    problem: Problem, camera: Camera, predicted: Array
) -> tuple[float, float, tuple[float, float]]:
    """Find the rotation and scale at which the frames correlate best with `predicted`.

    The grid search begins with the middle of the detector, where the peak is widest, and is refined
    on ever more of it. Return the correlation at the stated geometry, the best correlation, and its
    (rotation, logarithm of the scale).
    """
    operator = cast(Imaged, problem.operator)
    rows, columns = camera.offsets()
    offsets, axis = rows + 1j * columns, operator.nominal_camera(False).axis
    speckle = max(min(np.divide(camera.period, operator.field_shape)), 1)
    frames, measured = operator.natural(problem.data), operator.natural(problem.measured)

    def score(place: tuple[float, float]) -> float:
        """Return the correlation of the chosen pixels for one (rotation, log scale)."""
        seen = offsets[chosen] * np.exp(-place[1] - 1j * place[0])
        at = np.rint([seen.real + axis[0], seen.imag + axis[1]]).astype(int) % np.reshape(
            camera.shape, (2, 1)
        )
        return _correlation_score(values, predicted[:, at[0], at[1]][kept])

    best, radius, steps = (
        (0.0, 0.0),
        float(_FIRST_RADIUS),
        round(_SEARCH_RANGE * _FIRST_RADIUS / _GRID_STEP),
    )
    while True:
        near = np.flatnonzero(np.maximum(abs(rows), abs(columns)) <= radius * speckle)
        chosen = np.unravel_index(near[:: len(near) // _MOST_PIXELS + 1], camera.shape)
        kept = measured[:, chosen[0], chosen[1]]
        values, grid = (
            frames[:, chosen[0], chosen[1]][kept],
            np.arange(-steps, steps + 1) * _GRID_STEP / radius,
        )
        if not values.size:
            return 0.0, 0.0, (0.0, 0.0)
        best = max(itertools.product(best[0] + grid, best[1] + grid), key=score)
        if radius * speckle > max(camera.shape):
            return score((0.0, 0.0)), score(best), best
        radius, steps = 2 * radius, 2
