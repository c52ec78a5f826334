"""Computes what the detector records, with the calibration terms that act on intensities."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from prcli.arrays import Array, real_type
from prcli.kernels.detector import floored_roots, slope_by_intensity, store_intensities
from prcli.kernels.threads import share
from prcli.operators.base import Respond
from prcli.problem.terms.base import Effect, Stage, Term

_DARK = 1e-12  # of the mean intensity: a floor that keeps roots and their slopes finite
_TILE = 1 << 16  # pixels handled at once: they fit the cache, and single precision can sum them


def intensities_of(waves: Array) -> Array:
    """Return the squared moduli of complex waves, as a new real array."""
    intensities = np.empty(waves.shape, real_type(waves.dtype))
    store_intensities(waves.reshape(-1), intensities.reshape(-1))
    return intensities


class Readout:
    """Applies the terms on intensities, such as blur and background, to some `frames`.

    It keeps each term's pullback, so that `gradients` can apply the chain rule afterwards.
    """

    def __init__(self, terms: Sequence[Term], intensities: Array, frames: slice) -> None:
        """Apply each term on intensities in turn, which gives the recorded intensities."""
        self._pullbacks = {}
        for term in terms:
            if term.stage is Stage.INTENSITIES:
                effect = cast(Effect, term).on_frames(frames)
                intensities, self._pullbacks[term] = effect.apply(intensities)
        self._recorded = intensities

    def moduli(self) -> Array:
        """Return the predicted amplitudes: the square roots of the recorded intensities."""
        moduli = np.empty(self._recorded.shape, self._recorded.dtype)
        floored_roots(self._recorded.reshape(-1), moduli.reshape(-1), _DARK)
        return moduli

    def compare(self, data: Array, respond: Respond, threads: int) -> tuple[Array, Array]:
        """Evaluate the loss `respond` between the recorded intensities and the data.

        Return its sums for each frame, and its gradient with respect to the recorded intensities.
        """
        frames, pixels = data.shape
        tiles = -(-pixels // _TILE)
        slope, sums = np.empty_like(data), np.empty((frames, tiles, 3))
        wave_type = np.result_type(data, np.complex64)

        def work(index: int, thread: int) -> None:
            """Evaluate the loss and its gradient on one tile of one frame."""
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
        """Convert a gradient with respect to the amplitudes to one for the recorded intensities."""
        slope = np.empty(by_moduli.shape, self._recorded.dtype)
        slope_by_intensity(by_moduli.ravel(), self._recorded.ravel(), slope.reshape(-1), _DARK)
        return slope

    def gradients(self, slope: Array) -> tuple[Array, dict[Term, Array]]:
        """Backpropagate a gradient with respect to the recorded intensities through the terms.

        Return the gradient for the ideal intensities, and that for each term's values.
        """
        found = {}
        for term, pullback in reversed(self._pullbacks.items()):
            slope, found[term] = pullback(slope)
        return slope, found
