"""The flips and rotations that --orientation applies to the frames.

This module does not import NumPy, so that --help can list them quickly.
"""

from typing import TYPE_CHECKING

from prcli.errors import InputError

if TYPE_CHECKING:
    from prcli.arrays import Array

CONJUGATE = "conjugate"

# What is done to the stored frames: whether to transpose them, then which axes to reverse.
TURNS = {
    "none": (False, ()),
    "flip-rows": (False, (-2,)),
    "flip-columns": (False, (-1,)),
    "rotate-180": (False, (-2, -1)),
    "transpose": (True, ()),
    "rotate-90": (True, (-2,)),
    "rotate-270": (True, (-1,)),
    "anti-transpose": (True, (-2, -1)),
}
_SYNONYMS = {"flip-cols": "flip-columns", "flip-both": "rotate-180"}


def parse_orientation(text: str) -> tuple[str, bool]:
    """Parse --orientation into the name of a flip or rotation, and whether to conjugate masks."""
    words = [_SYNONYMS.get(word.strip(), word.strip()) for word in text.split(",")]
    turns = [word for word in words if word != CONJUGATE]
    if len(turns) > 1 or not set(turns) <= set(TURNS):
        raise InputError(
            f"--orientation is auto, or one of {', '.join(TURNS)}, not {text}.\n"
            f"Write {CONJUGATE}, alone or after a comma, for masks that are stored conjugated."
        )
    return (*turns, "none")[0], CONJUGATE in words


def orientation_name(turn: str, conjugate: bool) -> str:
    """Return the value of --orientation for a flip or rotation, with or without conjugation."""
    return turn if not conjugate else CONJUGATE if turn == "none" else f"{turn},{CONJUGATE}"


def turns_for(ndim: int) -> list[str]:
    """List the names of the flips and rotations that are possible for frames with `ndim` axes."""
    return list(TURNS) if ndim > 1 else ["none", "flip-columns"]


def opposite(turn: str, ndim: int) -> str:
    """Return the name of the flip or rotation that is this one followed by reversing all axes."""
    transposed, axes = TURNS[turn]
    others = tuple(axis for axis in range(-ndim, 0) if axis not in axes)
    return next(name for name, effect in TURNS.items() if effect == (transposed, others))


def turned(frames: "Array", turn: str) -> "Array":
    """Return a view of a stack with the named flip or rotation applied to each frame."""
    transposed, axes = TURNS[turn]
    frames = frames.swapaxes(-2, -1) if transposed else frames
    steps = (-1 if axis in axes else 1 for axis in range(-frames.ndim, 0))
    return frames[tuple(slice(None, None, step) for step in steps)]


def transposes(orientation: str) -> bool:
    """Say whether a stated --orientation swaps the frames' two axes."""
    return orientation != "auto" and TURNS[parse_orientation(orientation)[0]][0]
