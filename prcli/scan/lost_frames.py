"""Finds the frames that show nothing of the sample: those without a beam, and those of garbage.

A frame without a beam is dim, and lacks the beam's shape. Garbage is far less like the beam than
the neighbouring frames are, although those light nearly the same part of the sample.
"""

import numpy as np

from prcli.arrays import Array, squared
from prcli.operators.scan import detector_waves
from prcli.scan.problem.estimate import Estimate

_NEIGHBOURS = 8
_SAMPLE = 32  # frames, whose median is the typical frame
_SHARE = 0.01  # of the light, that a frame without a beam may have; and of pixels, that hits cover
_ODD = 5  # times its neighbours' unlikeness, from which a frame is garbage
_LEAST_UNLIKENESS = 0.05  # below this, it still looks like the beam


class LostFrames:
    """`lost` marks the suspects. A sample may make a sound frame odd, so a fit can clear it."""

    def __init__(self, intensities: Array, positions: Array) -> None:
        self._intensities = intensities
        light = np.array([max(np.nansum(each, dtype=float), 0) for each in intensities])
        is_dim = light <= _SHARE * np.quantile(light, 0.9)
        bright = np.flatnonzero(~is_dim) if light.any() else np.arange(len(light))
        sample = _amplitudes(intensities[bright[:: -(-len(bright) // _SAMPLE)]])
        typical = np.median(np.nan_to_num(sample, copy=False), axis=0)
        self._unlikeness = np.array([unlikeness(_amplitudes(one), typical) for one in intensities])

        # Behind a dark part of the sample, a frame is dim but still has the beam's shape.
        has_no_beam = is_dim & (self._unlikeness > 1)
        self.lost = has_no_beam.copy()
        for frame in np.flatnonzero(~has_no_beam & (self._unlikeness > _LEAST_UNLIKENESS)).tolist():
            usual = _about(frame, self._unlikeness, positions, ~has_no_beam)
            self.lost[frame] = self._unlikeness[frame] > _ODD * usual

    def explained_by(
        self, estimate: Estimate, positions: Array, response: Array | None, centred: bool
    ) -> Array:
        """Mark the suspects that a fit to the others predicts far better than the typical frame.

        `positions` are those of all frames, in the estimate's field.
        """
        explained, spectra = np.zeros(len(self.lost), bool), np.fft.fft2(estimate.probe)
        last = np.subtract(estimate.field.shape, estimate.probe.shape[1:])
        for frame in np.flatnonzero(self.lost):
            waves = detector_waves(
                estimate.field, spectra, positions[frame].clip(0, last), response
            )
            fitted = np.sqrt(squared(waves).sum(axis=0) + estimate.background)
            fitted = np.fft.fftshift(fitted) if centred else fitted
            left = unlikeness(_amplitudes(self._intensities[frame]), fitted)
            explained[frame] = left < min(self._unlikeness[frame] / 2, 1)
        return explained


def unlikeness(amplitudes: Array, reference: Array) -> float:
    """Return the power that the best multiple of the reference leaves, over that which it explains.

    The pixels that fit worst do not count, so that a cosmic hit condemns no frame.
    """
    measured = np.isfinite(amplitudes)
    amplitudes, reference = amplitudes[measured].astype(float), reference[measured].astype(float)
    if not (overlap := amplitudes @ reference):
        return np.inf
    fitted = reference * overlap / (reference @ reference)
    misfits, kept = (amplitudes - fitted) ** 2, int((1 - _SHARE) * len(fitted))
    return float(np.partition(misfits, kept)[:kept].sum() / (fitted @ fitted))


def _about(frame: int, values: Array, positions: Array, usable: Array) -> float:
    """Return the median of the values of the usable frames nearest to one."""
    others = np.flatnonzero(usable & (np.arange(len(values)) != frame))
    distances = squared(positions[others] - positions[frame]).sum(axis=1)
    nearest = others[np.argsort(distances, kind="stable")[:_NEIGHBOURS]]
    return float(np.median(values[nearest])) if len(nearest) else float(values[frame])


def _amplitudes(intensities: Array) -> Array:
    return np.asarray(np.sqrt(intensities.clip(0)))
