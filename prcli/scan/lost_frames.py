"""Finds the frames that show nothing of the sample: those without a beam, and those of garbage.

A frame without a beam is dim, and lacks the beam's shape. Garbage is far less like the beam than
the neighbouring frames are, although those light nearly the same part of the sample.
"""

import numpy as np

from prcli.arrays import Array, squared
from prcli.operators.scan import detector_waves
from prcli.scan.frames.survey import Survey, unlikeness
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.problem import ScanProblem

_NEIGHBOURS = 8
_SAMPLE = 32  # frames, whose median is the typical frame
_SHARE = 0.01  # of the light, that a frame without a beam may have
_ODD = 5  # times its neighbours' unlikeness, from which a frame is garbage
_LEAST_UNLIKENESS = 0.05  # below this, it still looks like the beam


def typical_amplitudes(intensities: Array) -> Array:
    """Return the median amplitudes of some of the frames that have a beam."""
    light = np.array([max(np.nansum(each, dtype=float), 0) for each in intensities])
    bright = np.flatnonzero(~_are_dim(light)) if light.any() else np.arange(len(light))
    sample = np.sqrt(intensities[bright[:: -(-len(bright) // _SAMPLE)]].clip(0))
    return np.asarray(np.median(np.nan_to_num(sample, copy=False), axis=0), float)


class LostFrames:
    """`lost` marks the suspects. A sample may make a sound frame odd, so a fit can clear it."""

    def __init__(self, survey: Survey, positions: Array) -> None:
        self._unlikeness = survey.unlikeness
        # Behind a dark part of the sample, a frame is dim but still has the beam's shape.
        self.lost = _are_dim(survey.light) & (self._unlikeness > 1)
        if len(usable := np.flatnonzero(~self.lost)) > 1:
            self.lost[usable] = _are_garbage(self._unlikeness[usable], positions[usable])

    def explained_by(self, problem: ScanProblem, estimate: ScanEstimate, positions: Array) -> Array:
        """Mark the suspects that a fit to the others predicts far better than the typical frame.

        The problem has all frames, and `positions` are theirs in the estimate's field.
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
    return np.asarray(light <= _SHARE * np.quantile(light, 0.9))


def _are_garbage(values: Array, positions: Array) -> Array:
    """Mark the frames whose unlikeness is far above the median of their nearest neighbours'."""
    garbage = values > max(_LEAST_UNLIKENESS, _ODD * values.min())
    if len(suspects := np.flatnonzero(garbage)):
        from scipy.spatial import KDTree

        _, nearest = KDTree(positions).query(positions[suspects], min(_NEIGHBOURS + 1, len(values)))
        for frame, near in zip(suspects, nearest, strict=True):
            others = near[near != frame][:_NEIGHBOURS]
            garbage[frame] = values[frame] > _ODD * np.median(values[others])
    return np.asarray(garbage)
