"""What the detector records of some waves, given the terms that act on the intensities."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from prcli.arrays import Array, real_type
from prcli.kernels import pointwise
from prcli.kernels.detector import floored_roots, slope_by_intensity, store_intensities
from prcli.operators.base import Respond
from prcli.problem.terms.base import Effect, Stage, Term

_DARK = 1e-12  # of the mean intensity: a floor that keeps roots and their slopes finite


def intensities_of(waves: Array) -> Array:
    intensities = np.empty(waves.shape, real_type(waves.dtype))
    store_intensities(waves.reshape(-1), intensities.reshape(-1))
    return intensities


def scale_waves(waves: Array, by_intensities: Array) -> None:
    """Overwrite the waves with the gradient by them, given that by their intensities."""
    pointwise.multiply(waves.reshape(-1), (2 * by_intensities).reshape(-1))


class Readout:
    """The predicted `moduli` of these `frames`, and the way back for a gradient by them."""

    def __init__(self, terms: Sequence[Term], intensities: Array, frames: slice) -> None:
        self._pullbacks = {}
        for term in terms:
            if term.stage is Stage.INTENSITIES:
                effect = cast(Effect, term).on_frames(frames)
                intensities, self._pullbacks[term] = effect.apply(intensities)
        self.moduli = np.empty(intensities.shape, intensities.dtype)
        floored_roots(intensities.reshape(-1), self.moduli.reshape(-1), _DARK)

    def compare(self, data: Array, respond: Respond) -> tuple[Array, Array]:
        """Return a gradient loop's sums for each frame, and the loss's gradient by the moduli."""
        slopes = self.moduli.astype(np.result_type(self.moduli, np.complex64))
        return np.array([respond(*pair) for pair in zip(slopes, data, strict=True)]), slopes

    def gradients(self, slopes: Array) -> tuple[Array, dict[Term, Array]]:
        """Carry such a gradient back to the waves' intensities, and to each term's values."""
        slope, found = np.empty_like(self.moduli), {}
        flat = slopes.reshape(-1), self.moduli.reshape(-1), slope.reshape(-1)
        slope_by_intensity(*flat, 2 * _DARK**0.5)
        for term, pullback in reversed(self._pullbacks.items()):
            slope, found[term] = pullback(slope)
        return slope, found
