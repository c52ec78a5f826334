"""NumPy's NPZ archives. Pickled objects are never loaded."""

import math
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from prcli.arrays import Array
from prcli.errors import InputError
from prcli.files.choosing import Catalogue
from prcli.files.formats.npy import read_header
from prcli.files.handles import Handles
from prcli.files.source import Source, damaged, holds_numbers, number_type


def catalogue(path: Path, handles: Handles) -> Catalogue:
    """List the numeric arrays of an NPZ archive from their headers, without loading them."""
    headers = {}
    with zipfile.ZipFile(handles.local(path)) as archive:
        for member in archive.namelist():
            with archive.open(member) as file:
                if member.endswith(".npy"):
                    headers[member.removesuffix(".npy")] = read_header(file)
        if archive.namelist() and not headers:
            raise InputError(
                f"{path} is a zip archive or a spreadsheet, with no NumPy array in it.\n"
                "Unpack the archive, or save the sheet as CSV."
            )

    def open_member(name: str) -> Source:
        """Open one array of the archive as a source, if it fits in memory whole."""
        shape, _, stored = headers[name]
        label = f"{path}::{name}"
        handles.require_whole(label, math.prod(shape) * stored.itemsize)
        dtype = number_type(stored, label)
        source = handles.whole_source(_decode, path, "NPZ", shape, dtype, handles, name)
        return replace(source, name=label, dataset=name)

    shapes = {name: shape for name, (shape, _, dtype) in headers.items() if holds_numbers(dtype)}
    return Catalogue(path, shapes, open_member, dict.fromkeys(headers, "text or pickled objects"))


def _decode(path: Path, handles: Handles, name: str) -> Array:
    """Load one array of an NPZ archive whole, and verify the archive's checksum of it."""
    with zipfile.ZipFile(handles.local(path)) as archive, archive.open(f"{name}.npy") as file:
        values: Array = np.lib.format.read_array(file, allow_pickle=False)
        if file.read(1):  # the checksum is compared only at the member's end
            raise damaged(path, f"{name} is longer than its header says")
    return values
