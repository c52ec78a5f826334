"""Reaches parts of installed libraries without importing their packages, which is slow."""

import functools
import importlib
import importlib.machinery
import importlib.util
import sys
from pathlib import Path
from typing import Any


@functools.cache
def extension(name: str) -> Any:
    """Load a package's compiled module alone, or with the package if that fails."""
    package_name = name.partition(".")[0]
    package = None if package_name in sys.modules else importlib.util.find_spec(package_name)
    if package is not None:
        spec = importlib.machinery.PathFinder.find_spec(name, package.submodule_search_locations)
        if spec is not None and spec.loader is not None:
            try:
                module = importlib.util.module_from_spec(spec)
                spec.loader.exec_module(module)
            except ImportError:
                pass
            else:
                sys.modules.pop(name, None)  # so that the package can still import it as usual
                return module
    return importlib.import_module(name)


@functools.cache
def installed_version(package: str) -> str:
    """Return a package's version from its dist-info folder's name, or from importlib.metadata.

    The folder is tried first, because importlib.metadata is slow to import.
    """
    spec = importlib.util.find_spec(package)
    if spec is not None and spec.origin:
        folders = Path(spec.origin).parents[1].glob("*.dist-info")
        parts = (folder.stem.partition("-") for folder in folders)
        versions = [version for name, _, version in parts if name.lower() == package]
        if len(versions) == 1:
            return versions[0]
    return str(importlib.import_module("importlib.metadata").version(package))
