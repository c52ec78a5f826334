"""What the detector records of some waves, given the terms that act on the intensities."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from prcli.arrays import Array, real_type
from prcli.kernels.detector import floored_roots, slope_by_intensity, store_intensities
from prcli.kernels.threads import share
from prcli.operators.base import Respond
from prcli.problem.terms.base import Effect, Stage, Term

_DARK = 1e-12  # of the mean intensity: a floor that keeps roots and their slopes finite
_TILE = 1 << 16  # pixels: few enough for the cache, and for single precision to sum


def intensities_of(waves: Array) -> Array:
    intensities = np.empty(waves.shape, real_type(waves.dtype))
    store_intensities(waves.reshape(-1), intensities.reshape(-1))
    return intensities


class Readout:
    """The recorded intensities of these `frames`, and the way back for a gradient by them."""

    def __init__(self, terms: Sequence[Term], intensities: Array, frames: slice) -> None:
        self._pullbacks = {}
        for term in terms:
            if term.stage is Stage.INTENSITIES:
                effect = cast(Effect, term).on_frames(frames)
                intensities, self._pullbacks[term] = effect.apply(intensities)
        self._recorded = intensities

    def moduli(self) -> Array:
        """Return the roots of the recorded intensities."""
        moduli = np.empty(self._recorded.shape, self._recorded.dtype)
        floored_roots(self._recorded.reshape(-1), moduli.reshape(-1), _DARK)
        return moduli

    def compare(self, data: Array, respond: Respond, threads: int) -> tuple[Array, Array]:
        """Return a gradient loop's sums for each frame, and the loss's gradient by the record."""
        frames, pixels = data.shape
        tiles = -(-pixels // _TILE)
        slope, sums = np.empty_like(data), np.empty((frames, tiles, 3))
        wave_type = np.result_type(data, np.complex64)

        def work(index: int, thread: int) -> None:
            frame, tile = divmod(index, tiles)
            part = frame, slice(tile * _TILE, (tile + 1) * _TILE)
            recorded = self._recorded[part]
            wave = np.empty(recorded.shape, wave_type)
            floored_roots(recorded, wave, _DARK)
            sums[frame, tile] = respond(wave, data[part])
            slope_by_intensity(wave, recorded, slope[part], _DARK)

        share(work, frames * tiles, min(threads, tiles))
        return sums.sum(axis=1), slope

    def by_record(self, by_moduli: Array) -> Array:
        """Turn a gradient by the moduli into one by the recorded intensities."""
        slope = np.empty(by_moduli.shape, self._recorded.dtype)
        slope_by_intensity(by_moduli.ravel(), self._recorded.ravel(), slope.reshape(-1), _DARK)
        return slope

    def gradients(self, slope: Array) -> tuple[Array, dict[Term, Array]]:
        """Carry a gradient by the record back to the waves' intensities, and to the terms."""
        found = {}
        for term, pullback in reversed(self._pullbacks.items()):
            slope, found[term] = pullback(slope)
        return slope, found
