"""Chooses, among the named arrays of a file, the one that holds the frames, masks or the like."""

import math
import posixpath
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from prcli.arrays import Array, Shape, shape_text
from prcli.errors import InputError
from prcli.files.source import Region, Source

OPERATORS = ("masks", "matrix", "filters")

# A role is what an array is needed as. These are the usual names for each, the best first.
NAMES = {
    "intensities": ("intensities", "intensity", "amplitudes", "frames", "data", "images"),
    "masks": ("masks",),
    "matrix": ("matrix",),
    "filters": ("filters",),
    "support": ("support",),
    "field": ("field", "truth", "object"),
    "dark": ("dark", "data_dark"),
    "flat": ("flat", "flatfield", "whitefield", "data_white"),
    "bad_pixels": ("bad_pixels", "pixel_mask", "mask"),
    "good_pixels": ("good_pixels", "mask"),
}
NAMES["any"] = NAMES["intensities"]

# Unlike those above, an array with one of these names may still be taken for the intensities.
# A role that is in neither table is looked for under its own name.
_OTHER_NAMES = {
    "distances": ("distances", "distance", "z"),
    "probe": ("probe", "illumination"),
    "positions": ("positions", "scan"),
}

# The roles that a format's main array may play.
MEASURED = ("intensities", "any", "dark", "flat")

_RESERVED = {name for role in NAMES.keys() - {"intensities", "any"} for name in NAMES[role]}
_RESERVED.remove("mask")  # says too little: programs disagree on what it holds
_PAIRS = (("real", "imag"), ("real", "imaginary"), ("re", "im"), ("amplitude", "phase"))
_MOST_LISTED = 12


@dataclass(frozen=True)
class Catalogue:
    """The numeric arrays of a file, by name, and a way to open one."""

    path: Path
    shapes: Mapping[str, Shape]
    open: Callable[[str], Source]
    others: Mapping[str, str] = field(default_factory=dict)  # what the other names hold

    def choose(self, role: str) -> Source:
        """Open the array whose name fits the role, or else the only candidate.

        If there is none or there are several, raise an error that lists them.
        """
        pairs = {} if role == "intensities" else self._pairs()
        halves = {half for pair in pairs.values() for half in pair}
        shapes = {name: shape for name, shape in self.shapes.items() if name not in halves}
        shapes |= {name: self.shapes[first] for name, (first, _) in pairs.items()}
        found, reason = _candidates(shapes, role)
        if len(found) != 1:
            self._require_one_whole([name for name in found if name in self.shapes])
            raise self._undecided(found, shapes, role)
        source = self._open_pair(*pairs[found[0]]) if found[0] in pairs else self.open(found[0])
        if _leaf(found[0]) == role:  # the obvious choice needs no note
            return source
        return replace(source, notes=(f"Read {source.name}: {reason}.", *source.notes))

    def named(self, name: str) -> Source:
        """Open an array, or a pair of arrays, by the name that the user gave."""
        for known in self.shapes:
            if known.strip("/") == name.strip("/"):
                return self.open(known)
        for known, pair in self._pairs().items():
            if known.strip("/") == name.strip("/"):
                return self._open_pair(*pair)
        if kind := self.others.get(name) or self.others.get(name.strip("/")):
            raise InputError(
                f"{self.path}::{name} is {kind}. Name an array of numbers:\n{self.listing()}"
            )
        raise InputError(f"{self.path} has no array {name}. It holds:\n{self.listing()}")

    def operators(self) -> list[tuple[str, str]]:
        """Return the role and name of each array that is named as a measurement operator."""
        names = [*(name for name, shape in self.shapes.items() if _rank(shape)), *self._pairs()]
        return [(_leaf(name), name) for name in names if _leaf(name) in OPERATORS]

    def listing(self, shapes: Mapping[str, Shape] | None = None) -> str:
        """Format the arrays' names and shapes for a message, one a line, the largest first."""
        shapes = shapes or self.shapes
        names = sorted(shapes, key=lambda name: -math.prod(shapes[name]))
        lines = [f"  {self.path}::{name}  ({shape_text(shapes[name])})" for name in names]
        if len(lines) > _MOST_LISTED:
            lines[_MOST_LISTED:] = [f"  and {len(lines) - _MOST_LISTED} smaller ones"]
        return "\n".join(lines) or "  no array of numbers"

    def _require_one_whole(self, names: list[str]) -> None:
        """Raise the first array's error if none of these arrays can be read completely.

        It would be useless to ask the user to choose among them.
        """
        faults = []
        for name in names[:_MOST_LISTED]:
            try:
                source = self.open(name)
                source.check(source.whole)
                return
            except InputError as error:
                faults.append(error)
        if faults and len(faults) == len(names):
            raise faults[0]

    def _undecided(self, found: list[str], shapes: Mapping[str, Shape], role: str) -> InputError:
        """Return the error for a file with no array, or several, that could play the role."""
        wanted = "data" if role == "any" else role.replace("_", " ")
        if not found:
            return InputError(f"{self.path} has no {wanted}. It holds:\n{self.listing()}")
        listing = self.listing({name: shapes[name] for name in found})
        return InputError(
            f"{self.path} holds several arrays that could be the {wanted}. Name one:\n{listing}"
        )

    def _pairs(self) -> dict[str, tuple[str, str]]:
        """Find complex arrays that are stored as two real ones, such as x_real and x_imag.

        Return the names of the two parts, keyed by the name that they share.
        """
        lower = {name.lower(): name for name in self.shapes}
        pairs = {}
        for name, shape in self.shapes.items():
            for first, second in _PAIRS:
                if match := re.fullmatch(f"(.*[/_]|){first}", name, re.IGNORECASE):
                    other = lower.get(match[1].lower() + second)
                    if other and self.shapes[other] == shape:
                        pairs[match[1][:-1] or "/"] = (name, other)
        return {name: pair for name, pair in pairs.items() if name not in self.shapes}

    def _open_pair(self, first_name: str, second_name: str) -> Source:
        """Open two arrays as one complex one: real and imaginary part, or amplitude and phase."""
        first, second = self.open(first_name), self.open(second_name)
        polar = second_name.lower().endswith("phase")
        dtype = np.result_type(first.dtype, second.dtype, np.complex64)

        def read(region: Region) -> Array:
            """Read a region of both arrays, and combine them into complex values."""
            one, other = first.read(region).astype(dtype), second.read(region).astype(dtype)
            with np.errstate(all="ignore"):
                values: Array = one * np.exp(1j * other) if polar else one + 1j * other
            return values

        def check(region: Region) -> None:
            """Refuse a region that is incomplete in either array."""
            first.check(region)
            second.check(region)

        return replace(
            first,
            name=f"{first.name} and {second_name}",
            dataset=f"{first_name} and {second_name}",
            files=tuple(dict.fromkeys(first.files + second.files)),
            dtype=dtype,
            read=read,
            check=check,
        )


def is_reserved(name: str) -> bool:
    """Say whether an array's name, such as masks or dark, shows that it is not the frames."""
    return _leaf(name) in _RESERVED


def named_for(shapes: Mapping[str, Shape], role: str) -> list[str]:
    """Return the arrays that have the most preferred of a role's usual names, if any do."""
    for wanted in NAMES.get(role, _OTHER_NAMES.get(role, (role,))):
        found = [name for name, shape in shapes.items() if _leaf(name) == wanted and _rank(shape)]
        if found:
            return found
    return []


def _candidates(shapes: Mapping[str, Shape], role: str) -> tuple[list[str], str]:
    """Return the arrays that could play a role, by name or by elimination, and the reason."""
    if found := named_for(shapes, role):
        return found, "chosen by its name"
    arrays = [name for name, shape in shapes.items() if _rank(shape)]
    found = [name for name in arrays if not is_reserved(name)]
    if role != "intensities" and (not found and (role == "any" or len(arrays) == 1)):
        found = arrays
    elif role not in MEASURED and len(arrays) > 1:
        found = [name for name in found if _leaf(name) not in NAMES["intensities"]]
    # Vectors beside images are motor positions and the like.
    vectors = [name for name in found if _rank(shapes[name]) == 1]
    images = [name for name in found if _rank(shapes[name]) > 1]
    return (vectors if role == "distances" else images) or found, "the only candidate"


def _leaf(name: str) -> str:
    """Return the last part of an array's path, in lower case."""
    return posixpath.basename(name).lower()


def _rank(shape: Shape) -> int:
    """Count the axes whose length is not 1."""
    return sum(length != 1 for length in shape)
