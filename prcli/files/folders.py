"""Finds the series of files in a folder that holds the frames."""

import itertools
import re
from collections import Counter, defaultdict
from pathlib import Path

from prcli.errors import InputError
from prcli.files.formats.registry import READABLE, SUFFIXES, detect
from prcli.files.order import are_counted, natural_key, natural_order, template
from prcli.files.packed import plain_suffix
from prcli.files.source import decoding


def frame_files(folder: Path) -> tuple[list[Path], list[Path]]:
    """Return a folder's frames in natural order, and the data files that were left out."""
    with decoding(folder):
        entries = [path for path in folder.iterdir() if not path.name.startswith(".")]
        kinds = {path: _kind(path) for path in sorted(entries, key=lambda p: natural_key(p.name))}
    files = [path for path, kind in kinds.items() if kind == "data"]
    extras = [path for path, kind in kinds.items() if kind == "extra"]
    masters = [path for path in files if path.name.endswith("_master.h5")]
    if len(masters) == 1:
        return masters, []
    if not files or (_has_series(extras) and not _has_series(files)):
        frames = _only_series(folder, extras or _refuse(folder, entries))
    else:
        frames = _only_series(folder, files)
    frames = [folder / name for name in natural_order([path.name for path in frames])]
    _require_no_gap(folder, frames)
    return frames, sorted(set(files) - set(frames))


def _kind(path: Path) -> str | None:
    """Classify a folder's entry as "data", as "extra", or as None if prcli cannot read it.

    Text and BMP files are "extra": they are often notes and previews, so other formats are
    preferred.
    """
    if path.is_dir():
        return None
    suffix = plain_suffix(path)
    if suffix in SUFFIXES:
        return "extra" if suffix == ".bmp" else "data"
    try:
        found = detect(path) if path.is_file() else None
    except InputError:  # leaving it out might lose a frame; opening it will say what is wrong
        return "data"
    return "extra" if found == "text" else found and "data"


def _refuse(folder: Path, entries: list[Path]) -> list[Path]:
    """Raise the error for a folder with no readable file, listing the types that it holds."""
    types = Counter(
        "folder" if path.is_dir() else path.suffix.lower() or "no suffix" for path in entries
    )
    held = ", ".join(f"{name} ({count})" for name, count in types.most_common(5))
    remedy = "Name the folder of the frames." if set(types) <= {"folder"} else READABLE
    raise InputError(f"{folder} holds no file that prcli reads: {held or 'it is empty'}.\n{remedy}")


def _groups(files: list[Path]) -> dict[str, list[Path]]:
    """Group files by the pattern of their names, in which each number is replaced by *."""
    groups = defaultdict(list)
    for path in files:
        groups[_pattern(path)].append(path)
    return groups


def _has_series(files: list[Path]) -> bool:
    """Say whether at least two of the files have names that differ only in their numbers."""
    return len(_groups(files)) < len(files)


def _only_series(folder: Path, files: list[Path]) -> list[Path]:
    """Return the folder's one series of numbered files, and refuse a folder with several.

    If there is no series, files that all have one suffix are taken as they are.
    """
    groups = _groups(files)
    series = {pattern: paths for pattern, paths in groups.items() if len(paths) > 1}
    if len(series) == 1:
        return next(iter(series.values()))
    if not series and len({_suffix(path) for path in files}) == 1:
        return files
    patterns = ", ".join(list(series or groups)[:6])
    raise InputError(
        f"{folder} holds several sets of files: {patterns}.\n"
        f"Name the frames that you mean, as in {folder / next(iter(series or groups))}"
    )


def _pattern(path: Path) -> str:
    """Return a file's name with each number replaced by *, as in frame_*.tif."""
    return template(path.stem + ".")[:-1] + _suffix(path)


def _suffix(path: Path) -> str:
    """Return a file's suffix, or .* if the suffix is a number."""
    return ".*" if path.suffix[1:].isdigit() else path.suffix  # scan.0001 is numbered too


def _require_no_gap(folder: Path, files: list[Path]) -> None:
    """Refuse a series of files whose frame numbers skip one or start again."""
    if not are_counted([path.name for path in files]):
        return
    columns = zip(*(map(int, re.findall("[0-9]+", path.name)) for path in files), strict=True)
    counters = [column for column in columns if len(set(column)) > 1]
    # Beside the frame number, a name may hold a time or a position.
    if len(files) == 1 or any(sorted(c) == list(range(c[0], c[0] + len(c))) for c in counters):
        return
    numbers = counters[-1] if counters else (0,) * len(files)
    for (before, one), (after, other) in itertools.pairwise(zip(files, numbers, strict=True)):
        if other != one + 1:
            lacking = f"number {one + 1} is absent" if other > one else "the count starts again"
            raise InputError(
                f"{folder} has a gap in its numbering: {lacking} between {before.name} and "
                f"{after.name}.\nIf that is intended, name the files: {folder}/*{before.suffix}"
            )
