"""Compiles loops with Numba, and keeps the machine code between runs.

Each loop has one file for each set of argument types, named by a hash of all that the code depends
on. If that file cannot be used, the loop is compiled again. A run that finds all its files never
imports Numba: see prcli.kernels.loading.machine_code.
"""

import contextlib
import functools
import hashlib
import logging
import os
import re
import threading
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from prcli.kernels.loading.machine_code import machine, packed, unpacked
from prcli.kernels.vectors import symbolic
from prcli.memory_plan import expect_compiling

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. NaN and infinity keep their meaning, for the driver.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz"}
_preparing = threading.RLock()


def compiled(loop: Function) -> Function:
    """Compile a loop on first use. It runs without the GIL and must not allocate arrays."""
    return cast(Function, _Loop(loop, {"nogil": True}))


def inlined(formula: Function) -> Function:
    """Mark a function to be inlined into the compiled loops that call it."""
    return cast(Function, _Loop(formula, {"inline": "always"}))


def unrolled(piece: Callable[..., None]) -> Callable[..., None]:
    """Mark a function of symbolic values, which compiled loops call with arrays and integers.

    It runs when such a loop is compiled, and leaves the instructions that it emits in place of the
    call. See prcli.kernels.vectors.
    """
    return _Unrolled(piece, {})


class _Loop:
    """A compiled function, which calls the machine code that suits its arguments' types."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self._function, self._options = function, options
        self._versions: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        kinds = tuple(map(_kind, arguments))
        if (version := self._versions.get(kinds)) is None:
            with _preparing:
                version = self._versions.get(kinds) or self._prepared(arguments)
                self._versions[kinds] = version
        return version(*arguments)

    def _prepared(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        """Load the machine code for these arguments from the cache, or compile and store it."""
        with contextlib.suppress(Exception):
            return unpacked(self._path(arguments).read_bytes())
        expect_compiling()
        _announce_compiling()
        import numba

        signature = tuple(map(numba.typeof, arguments))
        self.dispatcher.compile(signature)
        with contextlib.suppress(Exception):
            code = packed(self.dispatcher.overloads[signature])
            _store(self._path(arguments), code)
        return cast(Callable[..., Any], self.dispatcher)

    def _path(self, arguments: tuple[Any, ...]) -> Path:
        """Return the cache file for this loop's source, these argument types and this machine."""
        module = self._function.__module__.rpartition(".")[2]
        identity = _sources(module) + (_type_name(arguments) + machine()).encode()
        digest = hashlib.sha256(identity).hexdigest()
        return cache_folder() / f"{self._function.__name__}-{digest[:24]}.bin"

    @functools.cached_property
    def dispatcher(self) -> Any:
        """The loop as a Numba dispatcher, with the loops that it calls replaced by theirs."""
        import numba

        code, names = self._function.__code__, dict(self._function.__globals__)
        for name in code.co_names:
            if isinstance(names.get(name), _Loop):
                names[name] = names[name].dispatcher
        options = {"fastmath": _FAST_MATH, "error_model": "numpy", **self._options}
        options["no_cfunc_wrapper"] = True  # nothing calls one, and it takes time to compile
        with contextlib.suppress(AttributeError):  # without the allocator, the code stands alone
            if hasattr(numba.njit(lambda: None).targetdescr.options, "_nrt"):
                options["_nrt"] = False
        return numba.njit(**options)(types.FunctionType(code, names))


class _Unrolled(_Loop):
    """A function that emits instructions, which only compiled loops can call."""

    @functools.cached_property
    def dispatcher(self) -> Any:
        """The function as a Numba intrinsic, which takes any number of arguments."""
        import numba

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            """Call the function on symbolic values."""
            pairs = zip(
                signature.args[0], numba.core.cgutils.unpack_tuple(builder, values[0]), strict=True
            )
            self._function(*(symbolic(context, builder, *pair) for pair in pairs))

        def typed(context: Any, *kinds: Any) -> tuple[Any, Any]:
            """Return the signature of a call with arguments of these types, and its emitter."""
            return numba.void(numba.types.StarArgTuple(kinds)), emit

        return numba.extending.intrinsic(typed)


def _kind(value: Any) -> Any:
    """Return a cheap key that differs for any two values whose Numba types differ."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.num
    return tuple(map(_kind, value)) if isinstance(value, tuple) else type(value)


def _type_name(value: Any) -> str:
    """Describe a value's type as text, in as much detail as Numba distinguishes."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "strided"
        return repr((value.dtype.str, value.ndim, layout, flags.writeable, flags.aligned))
    if isinstance(value, tuple):
        return f"({', '.join(map(_type_name, value))})"
    return np.dtype(type(value)).str if np.isscalar(value) else repr(type(value))


def cache_folder() -> Path:
    """Return the folder for compiled loops: PRCLI_CACHE_DIR, or prcli in the user's cache."""
    for variable, name in (("PRCLI_CACHE_DIR", ""), ("XDG_CACHE_HOME", "prcli")):
        if os.environ.get(variable):
            return Path(os.environ[variable], name)
    return Path.home() / ".cache" / "prcli"


@functools.cache
def _sources(module: str) -> bytes:
    """Return the source of a kernel module and of those it imports, whose code it may inline."""
    source = Path(__file__).with_name(f"{module}.py").read_bytes()
    imported = re.findall(rb"^from prcli\.kernels\.(\w+) import", source, re.MULTILINE)
    return source + b"".join(_sources(name.decode()) for name in imported)


def _store(path: Path, content: bytes) -> None:
    """Write a file atomically, so that other runs see all of it or none."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{os.urandom(8).hex()}.partial")
    try:
        partial.write_bytes(content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@functools.cache
def _announce_compiling() -> None:
    """Tell the user that loops are being compiled, once in each process."""
    logging.getLogger("prcli").info(
        "Compiling loops for this machine. This takes a few seconds; later runs reuse them."
    )
