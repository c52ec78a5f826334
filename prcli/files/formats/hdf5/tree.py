"""Finding things in HDF5 files.

Links between files are followed here, not by the library, which hides broken ones, takes locks,
keeps every file open and may pick up a file of the same name from the current folder.
"""

import posixpath
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath
from typing import Any

import h5py
import numpy as np

from prcli.errors import InputError
from prcli.files.handles import Handles

MOST_LINKS = 32
MOST_LEVELS = 16


class BrokenLink(InputError):
    """A file or dataset that another file points to is absent."""


@dataclass(frozen=True)
class Node:
    """An HDF5 group or dataset, addressed by its real file and path once links are resolved."""

    handles: Handles
    file: Path
    path: str = "/"
    via: tuple[Path, ...] = ()  # the files whose links led here

    @property
    def item(self) -> Any:
        """The h5py object. It is valid only until a few more files have been opened."""
        return self.handles.get(_open, self.file, self.handles).item(self.path)

    @property
    def is_dataset(self) -> bool:
        """Whether this node is a dataset, and not a group."""
        return isinstance(self.item, h5py.Dataset)

    @property
    def parent(self) -> "Node":
        """The group that holds this node, in the same file."""
        return replace(self, path=posixpath.dirname(self.path))

    def names(self) -> list[str]:
        """List the names of a group's members. A dataset has none."""
        item = self.item
        return [name for name in item if isinstance(name, str)] if _is_group(item) else []

    def attribute(self, name: str) -> str:
        """Return an HDF5 attribute of this node as text, or "" if it is absent."""
        return text(self.item.attrs.get(name, ""))

    def find(self, path: str, links: int = 0) -> "Node | None":
        """Return the node at a path, following links, or None if absent. Refuse a broken link."""
        node: Node | None = self
        if path.startswith("/"):
            node = replace(self, path="/")
        for name in path.split("/"):
            if node and name not in ("", "."):
                node = node._child(name, links)
        return node

    def get(self, path: str) -> "Node | None":
        """Return the node at a path, or None if it is absent or behind a broken link."""
        try:
            return self.find(path)
        except BrokenLink:
            return None

    def children(self) -> Iterator[tuple[str, "Node"]]:
        """Yield the name and node of each member of a group, skipping broken links."""
        return ((name, child) for name in self.names() if (child := self.get(name)))

    def walk(self, prefix: str, broken: list[BrokenLink]) -> Iterator[tuple[str, "Node"]]:
        """Yield each dataset below this group once, under its shortest name."""
        seen, level = {self.identity()}, [(prefix.rstrip("/"), self)]
        for _ in range(MOST_LEVELS):
            groups, level = level, []
            for path, group in groups:
                # MATLAB keeps the contents of cells and objects under names like #refs#.
                for name in (name for name in group.names() if not name.startswith("#")):
                    try:
                        child = group.find(name)
                    except BrokenLink as error:
                        broken.append(error)
                        continue
                    if child and (identity := child.identity()) not in seen:
                        seen.add(identity)
                        if child.is_dataset:
                            yield f"{path}/{name}", child
                        else:
                            level.append((f"{path}/{name}", child))

    def elsewhere(self, file_name: str, path: str, links: int = 0) -> "Node":
        """Return the node that a link or a virtual dataset points to. Refuse it if it is absent."""
        file = self.file if file_name == "." else self._locate(file_name)
        root = Node(self.handles, file, "/", (*self.via, self.file))
        if target := root.find(path, links + 1):
            return target
        raise BrokenLink(
            f"{self.file} takes its data from {file}::{path}, which is absent.\n"
            "Check that the scan finished and that the files belong together."
        )

    def _child(self, name: str, links: int) -> "Node | None":
        """Return the member of this group with a name, following its link, or None if absent."""
        item = self.item
        if links > MOST_LINKS:
            raise BrokenLink(f"The links in {self.file} form a loop. Name the dataset itself.")
        if not _is_group(item) or not item.id.links.exists(name.encode(errors="surrogateescape")):
            return None
        link = item.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink):
            return self.elsewhere(link.filename, link.path, links)
        if isinstance(link, h5py.SoftLink):
            return self.elsewhere(".", posixpath.join(self.path, link.path), links)
        return replace(self, path=posixpath.join(self.path, name))

    def _locate(self, file_name: str) -> Path:
        """Find the file on disk that an external link names, even after the data were copied.

        Refuse if it is absent, or if the search leads two different links to the same file.
        """
        owner, name = self.file, PureWindowsPath(file_name)
        for path, is_exact in _places(owner, file_name):
            if not path.is_file():
                continue
            key = (owner.resolve(), path.resolve())
            other, was_exact = self.handles.links.setdefault(key, (file_name, is_exact))
            if other == file_name or (is_exact and was_exact):
                return path
            raise BrokenLink(
                f"{owner} takes its data from {other} and from {file_name}, but only {path} "
                "is there.\nCopy both files, keeping the folders as they were."
            )
        remedy = "Copy that file too, keeping the folders as they were."
        if name.parent.name and (owner.parent / name.name).is_file():
            place = owner.parent / (Path(*name.parts[-2:]) if name.root else name.as_posix())
            remedy = (
                f"{owner.parent / name.name} may be another scan's. If it is that very file, "
                f"move it to {place}."
            )
        raise BrokenLink(
            f"{owner} takes its data from {owner.parent / file_name}, which is absent.\n{remedy}"
        )

    def identity(self) -> tuple[Path, int]:
        """Return the file and address of this node, which are the same under all of its names."""
        return self.file.resolve(), h5py.h5o.get_info(self.item.id).addr


def _places(owner: Path, file_name: str) -> Iterator[tuple[Path, bool]]:
    """Yield the paths at which a linked file may be, each with whether it is the link's own.

    A copy to another disk spoils an absolute name, so its last folders are looked for. The base
    name alone is not enough, since every scan may have a file of that name.
    """
    name, folders = PureWindowsPath(file_name), (owner.parent, owner.resolve().parent)
    for folder in folders:
        yield folder / file_name, True
        yield folder / name.as_posix(), True
    if not name.root:
        return
    for start in range(1, len(name.parts) - 1):
        yield from ((folder.joinpath(*name.parts[start:]), False) for folder in folders)
    scan = re.sub("[_-](master|vds)$", "", owner.stem)
    is_own = name.name.startswith((f"{scan}_", f"{scan}-"))  # as scan7_data_000001.h5 is
    for folder in folders:
        if is_own or not name.parent.name or folder.resolve().name == name.parent.name:
            yield folder / name.name, False


def text(value: Any) -> str:
    """Return a stored string or number as text, however it was wrapped."""
    if isinstance(value, np.ndarray):
        value = value.flat[0] if value.size else ""
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


class _OpenFile:
    """An open HDF5 file that caches its last item, since reopening one empties its chunk cache."""

    def __init__(self, file: Any) -> None:
        self._file, self._path, self._item = file, "/", file
        self.close = file.close

    def item(self, path: str) -> Any:
        """Return the h5py group or dataset at a path, reusing the last one if it is the same."""
        if path != self._path:
            self._item, self._path = self._file[path], path
        return self._item


def _open(path: Path, handles: Handles) -> _OpenFile:
    """Open an HDF5 file for reading without locks, or in SWMR mode if it is still being written."""
    local = handles.local_or_open(path)
    try:
        return _OpenFile(h5py.File(local, "r", locking=False))
    except OSError as error:
        if "locking" in str(error):  # this process has it open already, with locks
            return _OpenFile(h5py.File(local, "r"))
        if "already open for write" not in str(error):
            raise
    try:
        return _OpenFile(h5py.File(local, "r", locking=False, swmr=True))
    except OSError as error:
        if "SWMR" not in str(error):
            raise
        raise InputError(
            f"{path} is marked as open for writing. Close it in the program that writes it.\n"
            "If that program has ended or was killed, copy the file and run h5clear -s on the copy."
        ) from error


def _is_group(item: Any) -> bool:
    """Say whether an h5py object is a group."""
    return isinstance(item, h5py.Group)
