"""Keeps the C library from handing freed arrays back to the system in the middle of a pass."""

import contextlib
import ctypes
import functools
import platform
from collections.abc import Iterator

# The numbers of two of glibc's parameters, from malloc.h.
_TRIM_THRESHOLD = -1  # the heap shrinks once this many bytes at its end are free
_MMAP_THRESHOLD = -3  # a block of this many bytes bypasses the heap, and is never reused
# glibc stops adapting both once either is set. So they are left at the highest values that it would
# choose itself: this many bytes for a block, and twice as many for the heap's end.
_LARGEST_BLOCK = 32 << 20
_NEVER = 2**31 - 1


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    """Keep the memory that is freed inside the block for the arrays that follow.

    A pass that makes and frees the same arrays for every frame would otherwise get fresh pages each
    time, which the system has to clear. With another C library than glibc, this does nothing.
    """
    _set(_MMAP_THRESHOLD, _LARGEST_BLOCK)
    _set(_TRIM_THRESHOLD, _NEVER)
    try:
        yield
    finally:
        _set(_TRIM_THRESHOLD, 2 * _LARGEST_BLOCK)


def _set(parameter: int, value: int) -> None:
    """Set one of the allocator's parameters, if the C library is glibc."""
    if library := _glibc():
        library.mallopt(parameter, value)


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    """Return the C library of this process if it is glibc, and None otherwise."""
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
