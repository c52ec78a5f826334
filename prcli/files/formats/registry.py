"""Tells a file's format from its first bytes, and hands it to the right reader."""

import importlib
import re
from dataclasses import replace
from pathlib import Path
from types import ModuleType
from typing import Any

from prcli.errors import InputError
from prcli.files.choosing import MEASURED, Catalogue
from prcli.files.columns import Column, Positions
from prcli.files.formats.text.lines import TEXT_SUFFIXES, is_table
from prcli.files.handles import Handles
from prcli.files.packed import open_plain, plain_suffix
from prcli.files.source import Source, damaged, decoding
from prcli.files.units import is_possible
from prcli.files.views import squeezed

READABLE = (
    "prcli reads HDF5 (NeXus, CXI, Eiger), TIFF, CBF, EDF, FITS, MRC, SPE, MATLAB, NPY, NPZ, PNG, "
    "BMP, PGM, JPEG and tables of text."
)

# Patterns that a file's first bytes match.
_SIGNATURES = {
    "tiff": rb"II[*+]\0|MM\0[*+]",
    "npy": rb"\x93NUMPY",
    "npz": rb"PK\x03\x04",
    "picture": rb"\x89PNG|\xff\xd8\xff|BM.{12}[\x0c-\x7c]\0{3}|P[1-6]\s+[#0-9]",
    "cbf_edf": rb"###CBF|\s*\{.*(Dim_1|HeaderID)",
    "fits": rb"SIMPLE  =",
    "mrc": rb".{208}MAP[ \0][\x44\x11\0]",
    "spe": rb".{2996}\x67\x45\x23\x01",
}
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HDF5_OFFSETS = (0, *(512 << power for power in range(12)))  # after a block of the user's own
_START = 8192  # bytes that are read from a file's start to recognise its format

# Old files of these formats have no signature.
_BY_SUFFIX = {".mat": "matlab", ".mrc": "mrc", ".mrcs": "mrc", ".spe": "spe"}

SUFFIXES = {".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".cxi", ".tif", ".tiff", ".btf", ".npy", ".npz"}
SUFFIXES |= {".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".cbf", ".edf"}
SUFFIXES |= {".fits", ".fit", ".fts", *_BY_SUFFIX}

_CONTAINERS = ("hdf5", "npz", "matlab", "fits")
_PACKAGES = ("hdf5", "text")


def detect(path: Path) -> str | None:
    """Name the reader for a file, or return None if its contents are of no known format."""
    with decoding(path), open_plain(path) as file:
        start = file.read(_START)
        for kind, signature in _SIGNATURES.items():
            if re.match(signature, start, re.DOTALL) and not start.startswith(_HDF5_SIGNATURE):
                return kind
        for offset in _HDF5_OFFSETS:
            file.seek(offset)
            if file.read(8) == _HDF5_SIGNATURE:
                return "hdf5"
    if re.match(rb"MATLAB [0-9.]+ MAT-file", start):
        return "matlab"
    suffix = plain_suffix(path)
    return "text" if is_table(start, suffix) else _BY_SUFFIX.get(suffix)


def open_file(
    path: Path, dataset: str | None, role: str, handles: Handles, alone: bool = True
) -> Source:
    """Open the array in one file, with the reader for its format, and drop axes of length 1.

    `role` says what the array is needed as, which chooses among several if no `dataset` is named.
    `alone` is False for one file of a series.
    """
    kind = _known_format(path)
    reader = _reader(kind)
    if dataset and kind not in _CONTAINERS:
        raise InputError(f"{path} holds one array, which has no name. Leave out ::{dataset}.")
    source: Source
    with decoding(path):
        if kind in ("hdf5", "fits"):
            source = reader.open_array(path, dataset, role, handles)
        elif kind in _CONTAINERS:
            arrays: Catalogue = reader.catalogue(path, handles)
            source = arrays.named(dataset) if dataset else arrays.choose(role)
        elif kind == "tiff":
            source = reader.open_array(path, handles, alone)
        elif kind == "text":
            source = reader.open_array(path, handles, is_image=role in MEASURED)
        else:
            source = reader.open_array(path, handles)
    if not source.size:
        raise InputError(f"{source.name} holds no values. Check that the scan finished.")
    return squeezed(_with_possible_lengths(source))


def stored_operators(path: Path, handles: Handles) -> list[tuple[str, str]]:
    """Return the role and name of each array in a file that is named as an operator."""
    kind = _known_format(path)
    if kind not in _CONTAINERS:
        return []
    reader = _reader(kind)
    with decoding(path):
        lister = reader.operator_catalogue if kind == "hdf5" else reader.catalogue
        arrays: Catalogue = lister(path, handles)
    return arrays.operators()


def stored_arrays(path: Path, group: str | None, role: str, handles: Handles) -> Catalogue | None:
    """List the named arrays of a file or of an HDF5 group. Return None if it names none."""
    kind = _known_format(path) if path.is_file() else None
    if kind not in _CONTAINERS or (group and kind != "hdf5"):
        return None
    with decoding(path):
        if kind == "hdf5":
            arrays: Catalogue = _reader(kind).group_catalogue(path, group, role, handles)
        else:
            arrays = _reader(kind).catalogue(path, handles)
    return arrays if arrays.shapes else None


def text_columns(
    path: Path, has_pairs: bool, handles: Handles
) -> tuple[list[Column], tuple[str, ...]] | None:
    """Return the columns of a table of text, with notes. Return None for any other format."""
    if _known_format(path) != "text":
        return None
    from prcli.files.formats.text.reader import read_columns

    with decoding(path):
        return read_columns(path, handles, has_pairs)


def hdf5_positions(path: Path, dataset: str | None, handles: Handles) -> Positions | None:
    """Return the scan positions that an HDF5 file keeps in a standard place, or else None."""
    if not path.is_file() or _known_format(path) != "hdf5":
        return None
    from prcli.files.formats.hdf5.scans import stored_positions

    with decoding(path):
        return stored_positions(path, dataset, handles)


def hdf5_positions_beside(path: Path, dataset: str | None, handles: Handles) -> str | None:
    """Name the file or entry that holds the positions of an HDF5 file's frames."""
    if _known_format(path) != "hdf5":
        return None
    from prcli.files.formats.hdf5.scans import positions_beside

    with decoding(path):
        return positions_beside(path, dataset, handles)


def _with_possible_lengths(source: Source) -> Source:
    """Drop an implausible wavelength, distance or pixel size from the header, with a warning."""
    header = source.header
    for name in ("wavelength", "distance", "pixel_size"):
        quantity, metres = name.replace("_", " "), getattr(header, name)
        if metres and not is_possible(quantity, metres):
            doubt = (
                f"The {quantity} of {source.name} is not used: no instrument has one of {metres} m."
                " Its unit is probably wrong."
            )
            unknown: dict[str, Any] = {name: None}
            header = replace(header, doubts=(*header.doubts, doubt), **unknown)
    return replace(source, header=header, warnings=(*source.warnings, *header.doubts))


def _reader(kind: str) -> ModuleType:
    """Import the module that reads a format. This is done on use, since libraries load slowly."""
    module = f"{kind}.reader" if kind in _PACKAGES else kind
    return importlib.import_module(f"prcli.files.formats.{module}")


def _known_format(path: Path) -> str:
    """Return the name of a file's format. Refuse a missing or empty file, or an unknown format."""
    with decoding(path):
        if not path.exists():
            raise InputError(f"{path} does not exist. Check the name and the current folder.")
        if not path.is_file():
            raise InputError(f"{path} is not a regular file. Save the data to a file first.")
        if not path.stat().st_size:
            raise damaged(path, "it is empty")
    if kind := detect(path):
        return kind
    suffix = plain_suffix(path)
    if suffix in SUFFIXES:
        raise damaged(path, f"it does not start as the {suffix} format does")
    if suffix in TEXT_SUFFIXES:
        raise InputError(f"{path} is not a table of numbers as text.\n{READABLE}")
    which = f" ({suffix})" if suffix else ""
    raise InputError(f"{path} is in a format{which} that prcli does not read.\n{READABLE}")
