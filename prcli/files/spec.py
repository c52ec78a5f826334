"""How an array is named on the command line: FILE or FILE::/path/to/dataset."""

import os
from pathlib import Path

from prcli.errors import InputError


def split_spec(spec: str) -> tuple[Path, str | None]:
    """Split FILE::dataset into the path and the dataset's name, which is None if absent.

    A file whose own name holds '::' is not split.
    """
    if "::" not in spec or os.path.lexists(spec):
        return _path(spec), None
    file, _, dataset = spec.rpartition("::")
    return _path(file), dataset or None


def absolute_spec(spec: str) -> str:
    """Return FILE[::dataset] with an absolute path, so that it is valid from any folder."""
    path, dataset = split_spec(spec)
    return f"{path.absolute()}::{dataset}" if dataset else str(path.absolute())


def _path(name: str) -> Path:
    """Turn a file name into a path, expanding ~. Refuse an empty name."""
    if not name:  # Path would take it for the current folder
        raise InputError("A file name is empty. Check for a shell variable that is not set.")
    # No shell has expanded a name that comes from a configuration file.
    return Path(os.path.expanduser(name))  # noqa: PTH111 (Path.expanduser raises on "~draft.tif")
