"""The names of a reconstruction's output files, and checks against overwriting anything."""

import contextlib
import errno
import itertools
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from prcli.errors import InputError
from prcli.files.crash_guard import holding
from prcli.files.output.atomic import partials_of, write_fault
from prcli.files.output.locks import Taken, locked
from prcli.files.spec import split_spec

_RESULT_SUFFIXES = (".h5", ".hdf5", ".cxi", ".nxs", ".hdf")

Stamp = tuple[str, int, int]  # tells one writing of a file from another, on any machine


@dataclass(frozen=True)
class Outputs:
    """The output files of one reconstruction, and whether they may be overwritten or resumed."""

    result: Path
    tiff: bool = False
    overwrite: bool = False
    resume: bool = False
    in_batch: bool = False
    outdated: frozenset[Stamp] = frozenset()  # files that are to be replaced, and never resumed

    @classmethod
    @contextlib.contextmanager
    def named(cls, output: str | None, first_input: str, **wishes: Any) -> Iterator["Outputs"]:
        """Choose the output's name, and lock it for the duration of the context.

        It is the one that -o gives, or else the first free INPUT_recon[_N].h5 in the current
        folder.
        """
        if output is not None:
            with cls(_result_path(output), **wishes).lock() as outputs:
                yield outputs
            return
        stem = split_spec(first_input)[0].resolve().stem
        names = (f"{stem}_recon{f'_{n}' if n > 1 else ''}.h5" for n in itertools.count(1))
        with contextlib.ExitStack() as stack:
            for outputs in _candidates(cls(Path(name), **wishes) for name in names):
                try:
                    stack.enter_context(outputs.lock())
                    break
                except Taken:
                    if outputs.overwrite or (outputs.resume and outputs.checkpoint.exists()):
                        raise
            yield outputs

    @property
    def log(self) -> Path:
        """The path of the CSV log of the iterations."""
        return self.result.with_suffix(".csv")

    @property
    def preview(self) -> Path:
        """The path of the PNG preview of the field."""
        return self.result.with_suffix(".png")

    @property
    def tiffs(self) -> list[Path]:
        """The paths of the amplitude, phase and unwrapped phase TIFF files, if they are wanted."""
        parts = ("amplitude", "phase", "unwrapped") if self.tiff else ()
        return [self.result.with_name(f"{self.result.stem}_{part}.tif") for part in parts]

    @property
    def paths(self) -> list[Path]:
        """The paths of all the files that a finished run leaves, the result first."""
        return [self.result, self.log, self.preview, *self.tiffs]

    @property
    def checkpoint(self) -> Path:
        """The path of the checkpoint, from which an unfinished run resumes."""
        return self.result.with_suffix(".checkpoint")

    @property
    def in_use(self) -> bool:
        """Whether any of the output files, or the checkpoint, exists already."""
        return any(map(os.path.lexists, (*self.paths, self.checkpoint)))

    @contextlib.contextmanager
    def lock(self) -> Iterator["Outputs"]:
        """Lock the output names against other jobs, and refuse names that cannot be written.

        This is checked before solving, so that no work is lost to a bad name.
        """
        require_writable([*self.paths, self.checkpoint], overwrite=True)
        with locked(self.result) as abandoned, holding(self.result):
            if abandoned:
                self._clear_leftovers()
            if not (self.resume or self.overwrite) and self.checkpoint.exists():
                raise InputError(
                    f"{self.checkpoint} holds an unfinished run."
                    " Add --resume to continue it, or --overwrite to start again."
                )
            if not self.resume:  # with --resume, that depends on what the files hold
                require_writable(self.paths, self.overwrite)
            yield self

    def _clear_leftovers(self) -> None:
        """Delete what a killed job left: partial files, and a log or pictures without a result."""
        own = replace(self, tiff=True).paths
        orphans = self.paths[1:] if partials_of(self.result) and not self.result.exists() else []
        partials = [partial for path in (*own, self.checkpoint) for partial in partials_of(path)]
        for path in (*orphans, *partials):
            path.unlink(missing_ok=True)

    def protect(self, inputs: Iterable[Path]) -> None:
        """Refuse to go on if any of the output files is also one of these inputs."""
        require_not_inputs([*self.paths, self.checkpoint], inputs)


def stamp(path: Path) -> Stamp | None:
    """Return a file's suffix, size and modification time, or None if it cannot be opened."""
    try:
        with path.open("rb") as file:  # NFS checks its cached attributes only on opening
            status = os.fstat(file.fileno())
    except OSError:
        return None
    return path.suffix, status.st_size, status.st_mtime_ns


def _result_path(output: str) -> Path:
    """Turn the value of -o into the result's path, adding .h5 if it has no HDF5 suffix."""
    path = Path(output)
    if not path.name or output.endswith(os.sep) or path.is_dir():
        raise InputError(f"-o {output} is a folder. Name a file in it, such as field.h5.")
    if path.suffix.lower() in (".csv", ".png", ".tif", ".tiff"):
        raise InputError(f"-o {output}: the result is HDF5. Write -o {path.with_suffix('.h5')}")
    known = path.suffix.lower() in _RESULT_SUFFIXES
    return path if known else path.with_name(f"{path.name}.h5")


def _candidates(numbered: Iterator[Outputs]) -> Iterator[Outputs]:
    """Yield the numbered output names that are free, or that may be overwritten.

    A resumed run gets the last name with a checkpoint instead.
    """
    unfinished = None
    for outputs in numbered:
        if outputs.resume and outputs.checkpoint.exists():
            unfinished = outputs
        elif outputs.overwrite or not outputs.in_use:
            yield unfinished or outputs


def require_writable(paths: list[Path], overwrite: bool) -> None:
    """Create the folders of these files, and refuse any path that cannot be written.

    An existing file is refused too, unless `overwrite` is set.
    """
    for path in paths:
        try:
            if path.is_dir():
                raise InputError(f"{path} is a folder. Choose another name.")
            if os.path.lexists(path) and not overwrite:
                raise InputError(f"{path} exists. Choose another name, or add --overwrite.")
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise write_fault(path, error) from error
            raise InputError(
                f"Cannot write {path}: {error.strerror}. Choose another place."
            ) from error
        if not os.access(path.parent, os.W_OK | os.X_OK):
            raise InputError(f"Cannot write {path}: its folder is read-only. Choose another place.")


def require_not_inputs(paths: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Refuse an output path that is the same file as an input, even through a link."""
    sources = set(map(_identity, inputs)) - {None}
    for path in paths:
        if _identity(path) in sources:
            raise InputError(f"{path} is an input, and is never replaced. Choose another name.")


def _identity(path: Path) -> tuple[int, int] | None:
    """Return a file's device and inode, which its links share, or None if it is absent."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
