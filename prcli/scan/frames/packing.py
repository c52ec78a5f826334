"""Packs intensities for the engine: in its order of pixels, and in 16 bits if they fit."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from prcli.arrays import Array, Shape, real_type
from prcli.errors import InputError
from prcli.kernels.scan_engine import ScanEngine, Stack
from prcli.kernels.transpose import gather_columns
from prcli.scan.frames.survey import Survey
from prcli.scan.problem.faulty_pixels import faulty_pixels

_UNMEASURED_COUNT, _UNMEASURED_FLOAT = np.iinfo(np.uint16).max, 2.0**100


@dataclass(frozen=True, eq=False)
class Packing:
    """The conversion between a scan's intensities and the packed values that are stored.

    Packed frames have zero frequency in the corner. Far-field frames are also transposed.
    """

    response: Array | None  # the near field's transfer function, or None in the far field
    dtype: Any  # the engine's complex type
    centred: bool  # whether the intensities have zero frequency at index n // 2
    faulty: Array  # marks the dead and the hot pixels, which are left out of all frames
    unit: float  # an intensity of 1 in the user's data is this much for the solvers
    in_counts: bool  # whether the values are packed as 16-bit whole numbers

    @classmethod
    def of(
        cls,
        every: Survey,
        sound: Survey,
        response: Array | None,
        dtype: Any,
        centred: bool,
        photon: float | None,
    ) -> Self:
        """Choose the faulty pixels, the unit of intensity and the stored type from two surveys.

        `sound` surveys the frames that are not lost, and decides the faulty pixels and the unit.
        `every` surveys all frames, whose values must all fit the stored type.
        """
        photon = photon or (1.0 if sound.whole else None)
        in_corner = response is None and not centred
        faulty = faulty_pixels(sound.totals, sound.counts, photon, in_corner)
        if not (total := sound.totals[~faulty].sum()):
            raise InputError("No measured pixel is above zero, so there is nothing to recover.")
        unit = 4.0 ** -round(math.log2(total / sound.counts.sum()) / 2)
        in_counts = every.whole and bool(every.tops[~faulty].max() < _UNMEASURED_COUNT)
        return cls(response, dtype, centred, faulty, unit, in_counts)

    @property
    def frame_shape(self) -> Shape:
        """The shape of a packed frame."""
        return self.upright(self.faulty).shape

    @property
    def stored_type(self) -> np.dtype[Any]:
        """The data type of the packed values."""
        return stored_type(self.in_counts, self.dtype)

    @property
    def frame_bytes(self) -> int:
        """The size of a packed frame, in bytes."""
        return self.faulty.size * self.stored_type.itemsize

    @property
    def unmeasured(self) -> float:
        """The packed value that marks a pixel which is left out of the fit."""
        return _UNMEASURED_COUNT if self.in_counts else _UNMEASURED_FLOAT

    @property
    def levels(self) -> tuple[float, float]:
        """The solvers' intensity for a packed 1, and the value that marks an unmeasured pixel."""
        return self.unit if self.in_counts else 1.0, float(self.unmeasured)

    def engine(self, threads: int) -> ScanEngine:
        """Make a scan engine for frames of this shape, precision and propagation."""
        return ScanEngine(self.faulty.shape, self.response, self.dtype, threads)

    def stack(self, values: Array, offset: float = 0.0) -> Stack:
        """Wrap packed values for the engine, with their unit and the Poisson loss's offset."""
        return Stack(values, *self.levels, offset)

    def upright(self, arranged: Array) -> Array:
        """Transpose far-field frames from the packed order of axes to the detector's, or back."""
        return arranged.swapaxes(-1, -2) if self.response is None else arranged

    def packed(self, intensities: Array) -> Array:
        """Return the packed values of frames, which have NaN where nothing was measured."""
        values = intensities if self.in_counts else intensities * np.float64(self.unit)
        values = np.fmin(np.maximum(values, 0), self.unmeasured)  # which also replaces NaN
        values[:, self.faulty] = self.unmeasured
        values = values.astype(self.stored_type, order="C")
        values = np.fft.ifftshift(values, (1, 2)) if self.centred else values
        if self.response is not None:
            return values
        turned = np.empty((len(values), *self.frame_shape), self.stored_type)
        gather_columns(values, 0, turned)
        return turned

    def amplitudes(self, packed: Array) -> Array:
        """Convert packed values to amplitudes in the solvers' unit, with NaN where unmeasured."""
        values = np.sqrt(packed, dtype=real_type(self.dtype))
        values *= math.sqrt(self.stack(packed).unit)
        values[packed >= self.unmeasured] = np.nan
        return values


def stored_type(in_counts: bool, dtype: Any) -> np.dtype[Any]:
    """Return the type of packed values: uint16 for counts, or else the engine's real type."""
    return np.dtype(np.uint16 if in_counts else real_type(dtype))
