"""The names that one reconstruction writes to, and the checks that nothing is lost."""

import itertools
import os
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

from prcli.errors import InputError
from prcli.files.atomic import staged_files
from prcli.files.spec import split_spec

_RESULT_SUFFIXES = (".h5", ".hdf5", ".cxi", ".nxs", ".hdf")


@dataclass(frozen=True)
class Outputs:
    result: Path
    tiff: bool = False
    overwrite: bool = False

    @classmethod
    def named(cls, output: str | None, first_input: str, tiff: bool, overwrite: bool) -> "Outputs":
        """Follow -o, or else take the first free name after the input's, in the current folder."""
        if output is None:
            stem = split_spec(first_input)[0].resolve().stem
            names = (f"{stem}_recon{f'_{n}' if n > 1 else ''}.h5" for n in itertools.count(1))
            choices = (cls(Path(name), tiff, overwrite) for name in names)
            return next(each for each in choices if overwrite or not each.existing())
        path = Path(output)
        if not path.name or output.endswith(os.sep) or path.is_dir():
            raise InputError(f"-o {output} is a folder. Name a file in it, such as field.h5.")
        if path.suffix.lower() in (".csv", ".png", ".tif", ".tiff"):
            raise InputError(f"-o {output}: the result is HDF5. Write -o {path.with_suffix('.h5')}")
        known = path.suffix.lower() in _RESULT_SUFFIXES
        return cls(path if known else path.with_name(f"{path.name}.h5"), tiff, overwrite)

    @property
    def log(self) -> Path:
        return self.result.with_suffix(".csv")

    @property
    def preview(self) -> Path:
        return self.result.with_suffix(".png")

    @property
    def tiffs(self) -> list[Path]:
        parts = ("amplitude", "phase") if self.tiff else ()
        return [self.result.with_name(f"{self.result.stem}_{part}.tif") for part in parts]

    @property
    def paths(self) -> list[Path]:
        return [self.result, self.log, self.preview, *self.tiffs]

    def existing(self) -> list[Path]:
        return [path for path in self.paths if os.path.lexists(path)]

    def check(self) -> None:
        """Fail now, and not after the solving, if the files cannot be written."""
        require_writable(self.paths, self.overwrite)

    def protect(self, inputs: Iterable[Path]) -> None:
        require_not_inputs(self.paths, inputs)

    def staged(self) -> AbstractContextManager[Callable[[Path], Path]]:
        return staged_files()


def require_writable(paths: list[Path], overwrite: bool) -> None:
    for path in paths:
        try:
            if path.is_dir():
                raise InputError(f"{path} is a folder. Choose another name.")
            if os.path.lexists(path) and not overwrite:
                raise InputError(f"{path} exists. Choose another name, or add --overwrite.")
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"Cannot write {path}: {error.strerror}. Choose another place."
            ) from error
        if not os.access(path.parent, os.W_OK | os.X_OK):
            raise InputError(
                f"Cannot write {path}: its folder is read-only. Choose another with -o."
            )


def require_not_inputs(paths: Iterable[Path], inputs: Iterable[Path]) -> None:
    existing = [path for path in paths if path.exists()]
    for source, path in itertools.product(inputs, existing):
        if path.samefile(source):
            raise InputError(f"{path} is an input, and is never replaced. Choose another name.")
