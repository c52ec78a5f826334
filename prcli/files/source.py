"""`Source`, an array in a file that is read one region at a time, and the errors of reading."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape
from prcli.errors import InputError
from prcli.files.crash_guard import reading
from prcli.files.packed import NoRoom
from prcli.files.units import PixelSize

Region = tuple[slice, ...]  # one slice per axis, each with its start and stop and no step

BLOCK_VALUES = 2**18  # small enough that a block is cleaned while it is in the cache


@dataclass(frozen=True)
class Advice:
    """A warning about something in a file that only the user can decide, by giving an option."""

    settings: tuple[str, ...]  # the warning is dropped if any of these options is given
    warning: str
    guess: str | None = None  # the assumption to add to the verdict, if no fit can check it


@dataclass(frozen=True)
class Header:
    """The metadata that a file gives about its detector and geometry. Lengths are in metres."""

    wavelength: float | None = None
    distance: float | None = None
    pixel_size: PixelSize | None = None
    field_pixel_size: PixelSize | None = None  # for the frames as they are stored
    doubts: tuple[str, ...] = ()  # why a length or an energy that the file gives is not used
    unit: str = ""  # of the array's own values, as the file spells it
    highest_valid: float | None = None  # this and the next three are values as stored
    lowest_valid: float | None = None
    dummies: tuple[float, ...] = ()  # the values that stand for "no measurement"
    dummy_tolerance: float = 0.0
    counts_photons: bool = False  # so that no negative value is a measurement
    amplitudes: bool = False
    origin: str | None = None  # where zero frequency is, if the file says: "center" or "corner"
    centre: tuple[float, float] | None = None  # the beam's row and column, as the file has them
    region_start: tuple[int, int] | None = None  # the frames' first pixel on the whole detector
    dark: str | None = None  # FILE::dataset of the file's own dark frames
    flat: str | None = None  # FILE::dataset of the pixels' response, which is yet to be applied
    row_order: str | None = None  # FITS's ROWORDER: whether the first row is the top or the bottom
    raster: Shape | None = None  # a scan's lines and frames a line, if it was stored on two axes
    advice: tuple[Advice, ...] = ()


@dataclass(frozen=True)
class Source:
    """A lazy array: its shape and type are known, and its values are read a region at a time."""

    name: str
    format: str
    files: tuple[Path, ...]
    shape: Shape
    dtype: np.dtype[Any]
    chunks: Shape  # the smallest piece that is cheap to read
    read: Callable[[Region], Array]  # returns a fresh array
    check: Callable[[Region], None] = lambda region: None  # refuses a region that is not all there
    dataset: str | None = None
    mask: "Source | None" = None  # of the same shape; True where the file says a pixel is bad
    header: Header = Header()
    colour: bool = False  # the first axis holds red, green and blue
    frames_last: bool = False  # the format usually stacks frames on the last axis, as MATLAB does
    lossy: bool = False  # compression has changed the values
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    raw: "Source | None" = None  # the values as stored, if the file says to convert them

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    @property
    def size(self) -> int:
        """The number of values in the whole array."""
        return math.prod(self.shape)

    @property
    def whole(self) -> Region:
        """The region that covers the entire array, as one slice for each axis."""
        return tuple(slice(0, length) for length in self.shape)

    def block_shape(self, multiple: Shape | None = None) -> Shape:
        """Return the shape to read at a time: whole chunks, with about BLOCK_VALUES values.

        Each length is rounded up to a multiple of that axis's entry in `multiple`, such as its bin
        size.
        """
        block = [max(1, min(pair)) for pair in zip(self.chunks, self.shape, strict=True)]
        for axis in reversed(range(self.ndim)):
            room = max(1, BLOCK_VALUES // math.prod(block))
            block[axis] = max(1, min(block[axis] * room, self.shape[axis]))
        units = multiple or (1,) * self.ndim
        return tuple(-(-length // unit) * unit for length, unit in zip(block, units, strict=True))

    def blocks(self, multiple: Shape | None = None) -> Iterator[Region]:
        """Yield regions of `block_shape` that tile the array, for reading it piece by piece."""
        cuts = [
            [slice(start, min(start + step, length)) for start in range(0, length, step)]
            for length, step in zip(self.shape, self.block_shape(multiple), strict=True)
        ]
        return itertools.product(*cuts)

    def load(self) -> Array:
        """Read the whole array into memory, in C order and the machine's byte order."""
        values = np.empty(self.shape, self.dtype)
        for region in self.blocks():
            values[region] = self.read(region)
        return values


def region_shape(region: Region) -> Shape:
    """Return the shape of the array that reading a region gives."""
    return tuple(part.stop - part.start for part in region)


def row_chunks(shape: Shape) -> Shape:
    """Return the chunk shape of a contiguous array in C order, which is one row."""
    return (1,) * (len(shape) - 1) + shape[-1:]


def holds_numbers(dtype: np.dtype[Any]) -> bool:
    """Say whether a stored type is numeric, or a compound of a real and an imaginary part."""
    return dtype.kind in "biufc" or complex_parts(dtype) is not None


def number_type(dtype: Any, name: str) -> np.dtype[Any]:
    """Return the NumPy type in which stored values are read. Refuse one that is not numeric."""
    stored: np.dtype[Any] = np.dtype(dtype)
    if parts := complex_parts(stored):
        return np.result_type(stored[parts[0]], np.complex64)
    if not holds_numbers(stored):
        raise InputError(f"{name} does not hold numbers. Name an array of numbers.")
    return stored.newbyteorder("=")


def complex_parts(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """Return the real and imaginary members of a compound type that stands for complex numbers."""
    members = {name.lower(): name for name in dtype.names or ()}
    for real, imag in (("r", "i"), ("re", "im"), ("real", "imag"), ("real", "imaginary")):
        if members.keys() == {real, imag}:
            return members[real], members[imag]
    return None


def as_numbers(values: Array, dtype: np.dtype[Any]) -> Array:
    """Convert stored values to the type that `number_type` gave for them."""
    if parts := complex_parts(values.dtype):
        result = np.empty(values.shape, dtype)
        result.real, result.imag = values[parts[0]], values[parts[1]]
        return result
    return values.astype(dtype, copy=False)


@contextlib.contextmanager
def decoding(name: str | Path) -> Iterator[None]:
    """Turn any failure of a format's library, even a crash, into an error that names the file."""
    try:
        with reading(name):
            yield
    except (InputError, MemoryError, NoRoom):
        raise
    except NotImplementedError as error:
        raise unsupported(name, str(error) or "a rare feature") from error
    except PermissionError as error:
        raise InputError(f"{name} cannot be read: permission denied. Ask for access.") from error
    except Exception as error:
        raise damaged(name, str(error).strip() or type(error).__name__) from error


def unsupported(name: str | Path, feature: str) -> InputError:
    """Return the error for a file that uses a feature of its format that prcli cannot read."""
    return InputError(
        f"{name} uses a part of its format that prcli does not read: "
        f"{feature.splitlines()[0][:200].rstrip('.')}.\nSave the frames as TIFF, HDF5 or NPY."
    )


def damaged(name: str | Path, cause: str) -> InputError:
    """Return the error for a corrupt or truncated file, with the first line of its cause."""
    return InputError(
        f"{name} is damaged or cut short: {cause.splitlines()[0][:200].rstrip('.')}.\n"
        "Wait until it is fully written, or copy it again."
    )
