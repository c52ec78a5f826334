"""Finds the lost frames, which show nothing of the sample: they have no beam, or are garbage.

Each frame is fitted by a multiple of the typical frame. Its *unlikeness* is the power that this fit
leaves unexplained, divided by the power that it explains. A frame without a beam is dim, and has an
unlikeness above 1. Garbage has a far higher unlikeness than the frames at neighbouring scan
positions, although those see nearly the same part of the sample.
"""

import numpy as np

from prcli.arrays import Array, squared
from prcli.operators.scan import detector_waves
from prcli.scan.frames.survey import Survey, unlikeness
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.nearby import nearest_positions
from prcli.scan.problem.problem import ScanProblem

_SAMPLE = 32  # the typical frame is the median of at most this many, which bounds the cost
_DIM_FRACTION = 0.01  # a frame is dim if it has at most this fraction of a bright frame's intensity
_BRIGHT_QUANTILE = 0.9  # defines a bright frame, even if most have no beam and a few are garbage
_GARBAGE_RATIO = 5  # a frame is garbage if its unlikeness is this many times its neighbours'
_LEAST_UNLIKENESS = 0.05  # below this, a frame looks like the beam and is never garbage


def typical_amplitudes(intensities: Array) -> Array:
    """Return the typical frame: each pixel's median amplitude over frames that have a beam."""
    light = np.array([max(np.nansum(each, dtype=float), 0) for each in intensities])
    bright = np.flatnonzero(~_are_dim(light)) if light.any() else np.arange(len(light))
    sample = np.sqrt(intensities[bright[:: -(-len(bright) // _SAMPLE)]].clip(0))
    return np.asarray(np.median(np.nan_to_num(sample, copy=False), axis=0), float)


class LostFrames:
    """The frames that are suspected of having no beam or of being garbage. `lost` marks them.

    A feature of the sample can make a good frame look like garbage, so `explained_by` checks the
    suspects against a fit.
    """

    def __init__(self, survey: Survey, positions: Array) -> None:
        self._unlikeness = survey.unlikeness
        # Behind a dark part of the sample, a frame is dim but still has the beam's shape.
        self.lost = _are_dim(survey.light) & (self._unlikeness > 1)
        if len(usable := np.flatnonzero(~self.lost)) > 1:
            self.lost[usable] = _are_garbage(self._unlikeness[usable], positions[usable])

    def explained_by(self, problem: ScanProblem, estimate: ScanEstimate, positions: Array) -> Array:
        """Mark the suspects that are good after all, since a fit to the others predicts them.

        The fit must predict such a frame far better than the typical frame does. `problem` has all
        frames, and `positions` are their scan positions in the estimate's field.
        """
        explained, spectra = np.zeros(len(self.lost), bool), np.fft.fft2(estimate.probe)
        last = np.subtract(estimate.field.shape, estimate.probe.shape[1:])
        for frame in np.flatnonzero(self.lost):
            position = positions[frame].clip(0, last)
            waves = detector_waves(estimate.field, spectra, position, problem.response)
            fitted = np.sqrt(squared(waves).sum(axis=0) + estimate.background)
            left = unlikeness(problem.amplitudes(np.array([frame]))[0], fitted)
            explained[frame] = left < min(self._unlikeness[frame] / 2, 1)
        return explained


def _are_dim(light: Array) -> Array:
    """Mark the frames whose total intensity is a tiny fraction of a bright frame's."""
    return np.asarray(light <= _DIM_FRACTION * np.quantile(light, _BRIGHT_QUANTILE))


def _are_garbage(values: Array, positions: Array) -> Array:
    """Mark the frames whose unlikeness is far above the median of their nearest neighbours'."""
    garbage = values > max(_LEAST_UNLIKENESS, _GARBAGE_RATIO * values.min())
    if len(suspects := np.flatnonzero(garbage)):
        _, nearest = nearest_positions(positions, suspects)
        for frame, near in zip(suspects, nearest, strict=True):
            others = near[near != frame]
            garbage[frame] = values[frame] > _GARBAGE_RATIO * np.median(values[others])
    return np.asarray(garbage)
