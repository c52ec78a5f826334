"""Gives each scan a name of its own, which neither the order of scans nor a rerun changes."""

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
    """Return the scans in natural order, each once. Those in `earlier` keep their names."""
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
    """Links are not followed: a link's name is the one that the user knows."""
    path, dataset = split_spec(spec)
    absolute = os.path.abspath(path)  # noqa: PTH100
    through_link = ".." in path.parts and os.path.realpath(absolute) != os.path.realpath(path)
    return f"{path.absolute() if through_link else absolute}{f'::{dataset}' if dataset else ''}"


def _is_plain(name: str) -> bool:
    return 0 < len(os.fsencode(name)) <= _LONGEST and Path(name).name == name and name[0] != "."


def _choices(spec: str) -> list[str]:
    path, dataset = split_spec(spec)
    stem = path.name if os.path.isdir(path) else path.stem  # noqa: PTH112 (never raises)
    parts = (dataset or "").strip("/").split("/")
    return ["_".join(filter(None, way(path, stem, parts))) for way in _WAYS]


def _digest(path: Path, dataset: list[str]) -> str:
    return hashlib.sha256(os.fsencode(f"{path}::{dataset}")).hexdigest()[:12]


_WAYS: tuple[Callable[[Path, str, list[str]], Sequence[str]], ...] = (
    lambda path, stem, dataset: [stem],
    lambda path, stem, dataset: [stem, *dataset],
    lambda path, stem, dataset: [path.parent.name, stem, *dataset],
    lambda path, stem, dataset: [stem, path.name[len(stem) + 1 :], *dataset],
    lambda path, stem, dataset: [path.parent.parent.name, path.parent.name, stem, *dataset],
    lambda path, stem, dataset: [stem.lstrip(".")[:40], _digest(path, dataset)],
)
