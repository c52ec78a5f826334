"""Opens what the user named: a file, a dataset in a file, a folder or a list of files."""

import math
from collections import Counter
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from prcli.arrays import Array, Shape, shape_text
from prcli.errors import InputError
from prcli.files.columns import Column, array_columns
from prcli.files.folders import frame_files
from prcli.files.formats.registry import open_file, stored_operators, text_columns
from prcli.files.handles import Handles
from prcli.files.order import frame_order, template
from prcli.files.source import Source
from prcli.files.spec import split_spec
from prcli.files.views import (
    absent,
    joined,
    moved,
    rearranged,
    squeezed,
    taken,
    unrolled,
    with_axis,
)
from prcli.memory import available_memory, require_memory, size_text


@dataclass(frozen=True)
class Loaded:
    """An array that was read into memory, with the files that it came from and notes on them."""

    values: Array
    name: str
    files: tuple[Path, ...]
    colour: bool = False
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Columns:
    """The columns of a table of text or of an array."""

    columns: list[Column]
    name: str
    notes: tuple[str, ...] = ()
    column_major: bool = False  # from MATLAB, where a raster's first axis runs fastest


def read_table(spec: str, role: str, handles: Handles, is_one_motor: bool = False) -> Columns:
    """Read a table of positions or distances, from text or from an array, as columns.

    With `is_one_motor`, an array of any shape is flattened into one column.
    """
    path, dataset = split_spec(spec)
    has_pairs = role == "positions" and not is_one_motor
    if not _is_folder(path) and not dataset and (found := text_columns(path, has_pairs, handles)):
        return Columns(found[0], str(path), found[1])
    source = open_source([spec], role, handles)
    what, remedy = f"{source.name} ({shape_text(source.shape)})", f"Name the {role} alone."
    require_memory(source.size * np.dtype(float).itemsize, what, remedy, handles.max_memory)
    columns = array_columns(source, is_table=not is_one_motor)
    notes = (*source.notes, *source.warnings)
    return Columns(columns, source.name, notes, source.frames_last and source.ndim == 2)


def read_array(spec: str, role: str, max_memory: int | None = None) -> Loaded:
    """Load masks, a matrix, filters, a support, a probe or a field into memory.

    Unlike in measured frames, no value is taken for the mark of a bad pixel.
    """
    with closing(Handles(max_memory)) as handles:
        source = open_source([spec], role, handles)
        require_complete(source, max_memory)
        what = f"{source.name} ({shape_text(source.shape)} {source.dtype})"
        remedy = "Use a smaller array, or a machine with more memory."
        require_memory(source.size * source.dtype.itemsize, what, remedy, max_memory)
        if role in ("masks", "filters") and _stacked_last(source):
            note = f"Took the last axis of {source.name} as the one that counts the {role}."
            source = replace(moved(source, source.ndim - 1, 0), notes=(*source.notes, note))
        if role == "probe":
            source = _modes_first(source)
        remarks = (*source.notes, *source.warnings)
        return Loaded(source.load(), source.name, source.files, source.colour, remarks)


def stored_shape(specs: Sequence[str]) -> Shape:
    """Return the shape of the stored intensities, reading only the files' headers."""
    with closing(Handles()) as handles:
        return open_source(specs, "intensities", handles).shape


def find_operator(spec: str) -> tuple[str, str] | None:
    """Return the role and spec of the masks, matrix or filters stored beside the intensities."""
    path, dataset = split_spec(spec)
    if _is_folder(path):
        return None
    with closing(Handles()) as handles:
        found = stored_operators(path, handles)
    group = (dataset or "").strip("/").rpartition("/")[0]
    beside = [pair for pair in found if pair[1].strip("/").rpartition("/")[0] == group]
    found = beside or found
    if len(found) > 1:
        names = ", ".join(name for _, name in found)
        raise InputError(
            f"{path} holds several operators: {names}.\n"
            f"Choose one, as in --{found[0][0]} {path}::{found[0][1]}"
        )
    return (found[0][0], f"{path}::{found[0][1]}") if found else None


def open_source(
    specs: Sequence[str], role: str, handles: Handles, frame_ndim: int = 2, keep_order: bool = False
) -> Source:
    """Open the files or folders in `specs` as one lazy array.

    Several files are stacked in the order of their numbers. Each holds one frame with `frame_ndim`
    axes, or a run of such frames.
    """
    named: list[tuple[Path, str | None]] = []
    specs, warnings = frame_order(specs, keep_order)
    for path, dataset in map(split_spec, specs):
        files, others = frame_files(path) if _is_folder(path) else ([path], [])
        named += [(file, dataset) for file in files]
        if len({template(file.stem + ".") for file in files}) > 1:
            warnings.append(
                f"The names in {path} are not numbered, so they were sorted as words, from "
                f"{files[0].name}. For another order, name the files."
            )
        if others:
            names = ", ".join(other.name for other in others[:5]) + " and more" * (len(others) > 5)
            warnings.append(f"Left out of {path}, as not part of its numbered series: {names}.")
    name = specs[0] if len(specs) == 1 else f"{named[0][0]} ... {named[-1][0].name}"
    if len(named) == 1:
        source = open_file(*named[0], role, handles)
    else:
        source = replace(_stack(named, role, handles, frame_ndim), name=name)
    return replace(source, warnings=(*source.warnings, *warnings))


def require_complete(source: Source, max_memory: int | None) -> None:
    """Refuse a source with missing data. The error also says if it would not fit in memory."""
    try:
        source.check(source.whole)
    except InputError as error:
        if excess := too_large(source, max_memory):
            raise InputError(f"{error}\n{excess}") from None
        raise


def too_large(source: Source, max_memory: int | None) -> str | None:
    """Return a warning if the whole source would not fit in memory."""
    needed, room = source.size * max(4, source.dtype.itemsize), max_memory or available_memory()
    if needed <= room:
        return None
    return (
        f"All {shape_text(source.shape)} values would need {size_text(needed)} of memory, and "
        f"the limit is {size_text(room)}: use --crop, --bin, --frames or --max-memory."
    )


def _is_folder(path: Path) -> bool:
    """Say whether a path is a folder. One that cannot be examined is not."""
    try:
        return path.is_dir()
    except OSError:  # opening it as a file will say why
        return False


def _stack(
    named: list[tuple[Path, str | None]], role: str, handles: Handles, frame_ndim: int
) -> Source:
    """Stack the frames of several files into one source.

    A file that is unreadable, or unlike the others, becomes a placeholder that fails only if its
    frame is read.
    """
    if repeated := [path for (path, _), count in Counter(named).items() if count > 1]:
        raise InputError(f"{repeated[0]} is named twice. Name each frame once.")
    opened = [_frames_or_fault(*name, role, handles, frame_ndim) for name in named]
    parts = [part for part in opened if isinstance(part, Source)]
    if not parts:
        raise InputError(opened[0])
    usual = Counter(map(_frame_text, parts)).most_common(1)[0][0]
    like = next(part for part in parts if _frame_text(part) == usual)
    axis = int(like.colour)
    parts = []
    for part in opened:
        if isinstance(part, Source) and _frame_text(part) != usual:
            part = (
                f"{part.name} holds {_frame_text(part)}, but {like.name} holds {usual}.\n"
                "Frames must be alike. Name only the files of one measurement."
            )
        if isinstance(part, str) and like.shape[axis] > 1:  # the later frames cannot be numbered
            raise InputError(part)
        parts.append(absent(like, 1, part, axis) if isinstance(part, str) else part)
    names = [path.name for path, _ in named]
    listed = names if len(names) <= 8 else [*names[:3], "...", names[-1]]
    order = f"Joined {len(names)} files in this order: {', '.join(listed)}."
    return squeezed(replace(joined(parts, axis), notes=(order, *like.notes), frames_last=False))


def _frames_or_fault(
    path: Path, dataset: str | None, role: str, handles: Handles, frame_ndim: int
) -> Source | str:
    """Open one file of a series with an axis for its frames, or return the error's message."""
    try:
        part = open_file(path, dataset, role, handles, alone=False)
    except InputError as error:
        return str(error)
    axis = int(part.colour)
    if part.ndim - axis <= frame_ndim:
        return with_axis(part, axis)
    return moved(part, part.ndim - 1, 0) if _stacked_last(part) else part


def _frame_text(part: Source) -> str:
    """Describe a file's frames by shape and type, which must agree throughout a series.

    Integer types must match exactly, since each marks bad pixels with other values.
    """
    kind = {"f": "floating-point", "c": "complex"}.get(part.dtype.kind, np.dtype(part.dtype).name)
    noun = "amplitudes" if part.header.amplitudes else "frames"
    if part.header.row_order:
        noun += f" with ROWORDER {part.header.row_order}"
    return f"{shape_text(part.shape[1 + part.colour :])} {'colour ' * part.colour}{kind} {noun}"


def _modes_first(probe: Source) -> Source:
    """Put a probe's axes in the order (modes, rows, columns).

    A fourth axis holds the modes of its variation from frame to frame. Only the first of these, the
    mean probe, is kept.
    """
    if _stacked_last(probe):
        probe = rearranged(probe, [*range(probe.ndim - 1, 1, -1), 0, 1])
    return squeezed(taken(probe, 0, [0])) if probe.ndim == 4 else probe


def scan_frames(source: Source, count: int | None, column_major: bool) -> Source:
    """Merge the two raster axes of a 4-D scan into one axis of frames.

    In MATLAB's files they are the last two axes, unless only the first two give the `count` of
    frames, as when SciPy saved them. With `column_major`, the first of the two runs fastest, as in
    MATLAB's own lists.
    """
    first, last = math.prod(source.shape[:2]), math.prod(source.shape[2:])
    if source.frames_last and (last == count or first != count):
        source = rearranged(source, [3, 2, 0, 1] if column_major else [2, 3, 0, 1])
        fastest = "third" if column_major else "fourth"
        note = f"Took the last two axes of {source.name} for the scan, the {fastest} fastest."
        source = replace(source, notes=(*source.notes, note))
    return unrolled(source)


def _stacked_last(source: Source) -> bool:
    """Guess from its shape whether a MATLAB array has its frames on the last axis.

    MATLAB's users stack them so, but SciPy's users save theirs with the frames first.
    """
    if not source.frames_last or source.ndim < 3:
        return False
    first, second, *_ = source.shape
    *_, before_last, last = source.shape
    if (first == second) != (before_last == last):
        return first == second
    return last <= first
