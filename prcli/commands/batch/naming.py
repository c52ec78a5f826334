"""Gives each scan a unique output name, which depends neither on their order nor on reruns."""

import hashlib
import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from prcli.commands.batch.order import BatchItem
from prcli.files.order import natural_key
from prcli.files.output.summary import SUMMARY, SummaryRow
from prcli.files.spec import split_spec

_LONGEST = 180  # bytes, which leaves room for the suffixes


def named_scans(specs: Sequence[str], earlier: Iterable[SummaryRow]) -> list[BatchItem]:
    """Name the scans, and return them in natural order without duplicates.

    The scans in `earlier` keep their names. Each other scan gets the first of its candidate names
    that is unique.
    """
    given = {_absolute(spec): spec for spec in specs}
    names = {
        row.path: row.name
        for row in earlier
        # A scan that has moved leaves its name free: the checksums then say whose result it is.
        if _is_plain(row.name) and (row.path in given or os.path.lexists(split_spec(row.path)[0]))
    }
    everyone = {path: _choices(path) for path in (*given, *names)}
    taken = {name.casefold() for name in (Path(SUMMARY).stem, *names.values())}
    for rank in range(len(_WAYS)):
        # Case is ignored, as some file systems ignore it.
        wanted = Counter(choices[rank].casefold() for choices in everyone.values())
        for path in given.keys() - names.keys():
            name = everyone[path][rank]
            if wanted[name.casefold()] == 1 and name.casefold() not in taken and _is_plain(name):
                names[path] = name
                taken.add(name.casefold())
    return [BatchItem(given[path], path, names[path]) for path in sorted(given, key=natural_key)]


def _absolute(spec: str) -> str:
    """Make a FILE or FILE::DATASET absolute. Links are kept, since the user knows their names."""
    path, dataset = split_spec(spec)
    absolute = os.path.abspath(path)  # noqa: PTH100
    through_link = ".." in path.parts and os.path.realpath(absolute) != os.path.realpath(path)
    return f"{path.absolute() if through_link else absolute}{f'::{dataset}' if dataset else ''}"


def _is_plain(name: str) -> bool:
    """Say whether a name suits a file: not empty, too long or hidden, and with no folder."""
    return 0 < len(os.fsencode(name)) <= _LONGEST and Path(name).name == name and name[0] != "."


def _choices(spec: str) -> list[str]:
    """Return a scan's candidate names, from its file's stem alone to the stem with a hash."""
    path, dataset = split_spec(spec)
    stem = path.name if os.path.isdir(path) else path.stem  # noqa: PTH112 (never raises)
    parts = (dataset or "").strip("/").split("/")
    return ["_".join(filter(None, way(path, stem, parts))) for way in _WAYS]


def _digest(path: Path, dataset: list[str]) -> str:
    """Return a short hash of a file's path and its dataset."""
    return hashlib.sha256(os.fsencode(f"{path}::{dataset}")).hexdigest()[:12]


_WAYS: tuple[Callable[[Path, str, list[str]], Sequence[str]], ...] = (
    lambda path, stem, dataset: [stem],
    lambda path, stem, dataset: [stem, *dataset],
    lambda path, stem, dataset: [path.parent.name, stem, *dataset],
    lambda path, stem, dataset: [stem, path.name[len(stem) + 1 :], *dataset],
    lambda path, stem, dataset: [path.parent.parent.name, path.parent.name, stem, *dataset],
    lambda path, stem, dataset: [stem.lstrip(".")[:40], _digest(path, dataset)],
)
