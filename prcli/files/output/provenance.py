"""Records what is needed to repeat a run, and compares two runs."""

import functools
import hashlib
import json
import platform
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prcli import __version__
from prcli.files.spec import split_spec
from prcli.kernels.loading.libraries import installed_version

_LIBRARIES = ("numpy", "scipy", "h5py", "tifffile")
RESOURCES = ("threads", "max_memory", "scratch", "scheduler")  # they only say where a run works
DATA = "the data"


@dataclass(frozen=True)
class Provenance:
    """The command, inputs, settings and file checksums that define a run."""

    command: str
    inputs: list[str]
    settings: dict[str, Any]
    checksums: dict[str, str]  # SHA-256, by file name

    def differences(self, other: "Provenance", defaults: Mapping[str, Any]) -> list[str]:
        """List the options in which two runs differ, or [DATA] if only their data do.

        Files are compared by content, not by name. An option that one run lacks came with a later
        version, and counts as its default.
        """
        own, others = self._choices(defaults), other._choices(defaults)
        # Before --padding had a default of its own, and --reference existed, that default was 0.
        had_old_default = "reference" not in self.settings and own.get("padding") == 0
        if had_old_default and others["padding"] is None:
            del own["padding"]
        names = [name for name in own if own[name] != others.get(name, own[name])]
        if options := [f"--{name.replace('_', '-')}" for name in names if name not in RESOURCES]:
            return options
        return [DATA] if self._data() != other._data() else []

    def _choices(self, defaults: Mapping[str, Any]) -> dict[str, Any]:
        """Return the settings to compare, with defaults added and checksums for file names."""
        settings = json.loads(json.dumps({**defaults, **self.settings}))  # as from a file
        return {name: self._content(value) for name, value in settings.items()}

    def _content(self, text: object) -> object:
        """Replace a setting that names a file by the file's checksums, or by DATA for an input.

        Any other value is returned unchanged.
        """
        if isinstance(text, list):  # such as one file for each motor
            return [self._content(each) for each in text]
        if not isinstance(text, str):
            return text
        path, dataset = split_spec(text)
        if any(path == split_spec(spec)[0] for spec in self.inputs):
            return DATA, dataset
        sums = [sha for name, sha in self.checksums.items() if path in _with_folder(Path(name))]
        return (sums, dataset) if sums else text

    def _data(self) -> object:
        """Return what identifies a run's data: the inputs' dataset names and all file checksums."""
        return [split_spec(spec)[1] for spec in self.inputs], [
            *dict.fromkeys(self.checksums.values())
        ]


def _with_folder(path: Path) -> tuple[Path, Path]:
    """Return a file's path and its folder, since a setting may name the file by either."""
    return path, path.parent


def checksum(path: Path) -> str:
    """Return a file's SHA-256 in hexadecimal. It is cached while the file is unchanged."""
    status = path.stat()
    state = status.st_dev, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return _checksum(path, state)


@functools.lru_cache(maxsize=256)
def _checksum(path: Path, state: object) -> str:
    """Compute a file's SHA-256. `state` serves only as part of the cache's key."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def versions() -> dict[str, str]:
    """Return the versions of prcli, Python and the numerical libraries that this run uses."""
    loaded = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    own = {"prcli": __version__, "python": platform.python_version()}
    return own | loaded | {name: installed_version(name) for name in ("numba", "pyfftw")}
