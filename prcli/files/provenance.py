"""What a rerun needs to know."""

import hashlib
import importlib.metadata
import platform
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from prcli import __version__

_LIBRARIES = ("numpy", "numba", "scipy", "h5py", "tifffile")


@dataclass(frozen=True)
class Provenance:
    command: str
    inputs: list[str]
    settings: dict[str, Any]
    checksums: dict[str, str]  # SHA-256, by file name

    @classmethod
    def of(
        cls, command: str, inputs: Sequence[str], settings: dict[str, Any], files: Iterable[Path]
    ) -> "Provenance":
        checksums = {str(path): checksum(path) for path in dict.fromkeys(files)}
        return cls(command, list(inputs), settings, checksums)


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def versions() -> dict[str, str]:
    """Name the libraries that this run has loaded."""
    loaded = {name: sys.modules[name].__version__ for name in _LIBRARIES if name in sys.modules}
    own = {"prcli": __version__, "python": platform.python_version()}
    return own | loaded | {"pyfftw": importlib.metadata.version("pyfftw")}
