"""The result file: CXI and NeXus at once. docs/result-file.md describes it."""

import contextlib
import dataclasses
import datetime
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from prcli import __version__
from prcli.arrays import Array
from prcli.errors import InputError
from prcli.files.crash_guard import reading
from prcli.files.output.atomic import LateFailingFile
from prcli.files.output.provenance import Provenance, versions
from prcli.result import Result

FORMAT, FORMAT_VERSION = "prcli-result", 1
_CXI_VERSION = 160
_FIELD, _IMAGE, _PROCESS = "entry_1/data_1/data", "entry_1/image_1", "entry_1/process_1"
_IMAGE_OWN = ("data", "data_space", "data_type", "is_fft_shifted", "image_size")


def write_result(path: Path, result: Result, provenance: Provenance) -> None:
    """Write a result and its provenance as an HDF5 file that follows both CXI and NeXus."""
    with LateFailingFile(path) as stream, h5py.File(stream, "w") as file:
        file.attrs.update(NX_class="NXroot", default="entry_1", creator="prcli")
        file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
        file["cxi_version"] = _CXI_VERSION
        entry = _group(file, "entry_1", "NXentry", default="data_1")
        entry["program_name"] = "prcli"
        entry["title"] = f"{result.verdict}: {result.reason}"
        _write_field(_group(entry, "data_1", "NXdata", signal="data"), result)

        image = _group(file, _IMAGE, "NXcollection")
        image["data"] = h5py.SoftLink(f"/{_FIELD}")
        image["data_space"], image["is_fft_shifted"] = "real", 0
        image["data_type"] = "electron density"  # CXI's only name for an object in real space
        for name, values in result.arrays.items():
            image[name] = values.astype(np.uint8) if values.dtype == bool else values
        if "probe" in result.arrays:
            _write_scan(entry, result)
        _write_process(_group(file, _PROCESS, "NXprocess"), result, provenance)


def _group(parent: h5py.Group, name: str, kind: str, **attributes: Any) -> h5py.Group:
    """Create an HDF5 group of the NeXus class `kind`, with these attributes."""
    group = parent.create_group(name, track_order=True)
    group.attrs.update(NX_class=kind, **attributes)
    return group


def _write_field(group: h5py.Group, result: Result) -> None:
    """Write the field into an NXdata group, with axes in metres if its pixel size is known."""
    field, colour = result.field, bool(result.facts.get("colour"))
    group["data"] = field
    group["data"].attrs["interpretation"] = "image" if field.ndim > 1 + colour else "spectrum"
    if colour:
        group["data"].attrs["colour"] = True
    if sizes := result.facts.get("field_pixel_size"):
        names = ["z", "y", "x"][-len(sizes) :]
        for name, size, length in zip(names, sizes, field.shape[colour:], strict=True):
            group[name] = (np.arange(length) - length // 2) * size
            group[name].attrs["units"] = "m"
        group.attrs["axes"] = ["."] * colour + names


def _write_scan(entry: h5py.Group, result: Result) -> None:
    """Write a scan's probe, positions and field size to their places in CXI, in metres."""
    instrument = _group(entry, "instrument_1", "NXinstrument")
    source = _group(instrument, "source_1", "NXsource")
    source["illumination"] = h5py.SoftLink(f"/{_IMAGE}/probe")
    if not (sizes := result.facts.get("field_pixel_size")):
        return
    height, width = np.multiply(result.field.shape, sizes)
    entry["image_1/image_size"] = [width, height, 0.0]
    y, x = (result.arrays["positions"] * sizes).T
    geometry = _group(_group(entry, "sample_1", "NXsample"), "geometry_1", "NXcollection")
    geometry["translation"] = np.column_stack([x, y, np.zeros(len(x))])
    for lengths in (entry["image_1/image_size"], geometry["translation"]):
        lengths.attrs["units"] = "m"
    entry["data_1/translation"] = h5py.SoftLink(geometry["translation"].name)


def _write_process(group: h5py.Group, result: Result, provenance: Provenance) -> None:
    """Write the NXprocess group: command, verdict, settings, inputs, versions and iteration log."""
    group["program"], group["version"] = "prcli", __version__
    group["date"] = datetime.datetime.now().astimezone().isoformat(timespec="seconds")
    group["command"] = provenance.command.encode(errors="backslashreplace").decode()
    group["verdict"], group["reason"] = result.verdict, result.reason
    group["residual"], group["seed"] = result.residual, str(provenance.settings["seed"])
    notes = {
        "summary": result.summary(),
        "settings": provenance.settings,
        "inputs": {"intensities": provenance.inputs, "sha256": provenance.checksums},
        "versions": versions(),
    }
    for name, content in notes.items():
        note = _group(group, name, "NXnote")
        note["type"], note["data"] = "application/json", json.dumps(content, default=_plain)

    log = _group(group, "log", "NXdata", signal="residual", axes="iteration")
    for name, column in result.history.items():
        log[name] = column.astype("S") if column.dtype.kind == "U" else column


def _plain(value: Any) -> Any:
    """Convert a value that JSON cannot hold: NumPy's to lists or numbers, any other to text."""
    return value.tolist() if hasattr(value, "tolist") else str(value)


def is_result(path: Path) -> bool:
    """Say whether a file is a readable HDF5 file that is marked as a result of prcli."""
    try:
        with reading(path), h5py.File(path, "r", locking=False) as file:
            return str(file.attrs.get("format")) == FORMAT
    except OSError:
        return False


def read_summary(path: Path) -> dict[str, Any]:
    """Read from a result what `reconstruct --json` printed, and the file's format version."""
    with _opened(path) as file:
        return _note(file, "summary") | {"format_version": int(file.attrs["format_version"])}


def read_provenance(path: Path) -> Provenance:
    """Read from a result file the command, inputs, settings and checksums of its run."""
    with _opened(path) as file:
        inputs, command = _note(file, "inputs"), file[_PROCESS]["command"].asstr()[()]
        return Provenance(command, inputs["intensities"], _note(file, "settings"), inputs["sha256"])


def read_scan_positions(path: Path) -> list[Array]:
    """Return a scan's fitted and its given positions, or nothing for any other file."""
    if not is_result(path):
        return []
    with _opened(path) as file:
        image = file[_IMAGE]
        return [image[name][()] for name in ("positions", "given_positions") if name in image]


def read_result(path: Path) -> Result:
    """Load a result file: the field, the verdict, the history, and the other facts and arrays."""
    with _opened(path) as file:
        facts = _note(file, "summary")
        history = {name: column[()] for name, column in file[_PROCESS]["log"].items()}
        history = {k: v.astype(str) if v.dtype.kind == "S" else v for k, v in history.items()}
        arrays = {k: v[()] for k, v in file[_IMAGE].items() if k not in _IMAGE_OWN}
        field = file[_FIELD][()]
    del facts["shape"]
    names = {field.name for field in dataclasses.fields(Result)} & facts.keys()
    own = {name: facts.pop(name) for name in names}
    own |= {name: tuple(own[name]) for name in ("notes", "warnings")}
    return Result(field=field, history=history, facts=facts, arrays=arrays, **own)


def _note(file: h5py.File, name: str) -> dict[str, Any]:
    """Parse the JSON in one of a result file's NXnote groups, such as "summary" or "settings"."""
    content: dict[str, Any] = json.loads(file[_PROCESS][name]["data"][()])
    return content


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[h5py.File]:
    """Open a result file for reading. Refuse another kind of file, a damaged one or a newer one."""
    if not is_result(path):
        fault = "is not a result of prcli" if path.exists() else "does not exist"
        raise InputError(f"{path} {fault}. Name the .h5 file that reconstruct wrote.")
    try:
        with reading(path), h5py.File(path, "r", locking=False) as file:
            if (version := file.attrs["format_version"]) > FORMAT_VERSION:
                raise InputError(f"{path} has format version {version}. Upgrade prcli to read it.")
            yield file
    except (OSError, KeyError, RuntimeError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is damaged ({error}). Reconstruct it again.") from error
