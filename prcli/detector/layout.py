"""Which axis of a file holds the frames, and whether they fit the measurement model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from prcli.arrays import Shape, shape_text
from prcli.detector.settings import DetectorSettings
from prcli.errors import InputError
from prcli.files.source import Source


@dataclass(frozen=True)
class Expected:
    """The kind, count and shape of data that the measurement model needs."""

    kind: str = "stack"  # "stack" of frames, one "pattern", or a "vector" for a matrix
    count: int | None = None  # masks, filters, distances or matrix rows, before --frames
    shape: Shape | None = None  # of one mask; far-field frames may be larger
    far_field: bool = True
    source: str = ""  # such as "cdp.h5::/masks has 8 masks"
    lit: Sequence[bool] | None = None  # which masks pass light; None if all do
    usual_origin: str = "center"  # of a pattern in which no beam stands out
    noun: str = "mask"  # what each frame needs one of
    raster: bool = False  # for a scan: its frames may be stored on two axes, and some be empty
    column_major: bool = False  # whether the positions follow MATLAB's order through such axes


@dataclass(frozen=True)
class Layout:
    """Puts a file's axes in the order (colour, frame, *pixels), with None for one it lacks."""

    axes: tuple[int | None, ...]
    colour: bool
    pattern_ndim: int  # how many of the last axes are cropped and binned
    shots: bool = False  # each frame is a whole measurement through one matrix

    @property
    def frame_axis(self) -> int:
        """The axis that counts the frames once they are in order: 1 with colour, or else 0."""
        return int(self.colour)


def find_layout(source: Source, settings: DetectorSettings, expected: Expected) -> Layout:
    """Decide which axes of the stored array are the colours, the frames and the pixels."""
    colour = source.colour and _has_room_for_colour(source, expected)
    axes = list(range(colour, source.ndim))
    lead = (0,) * colour
    chosen = _given_axis(source, settings, axes)
    if expected.kind == "stack":
        chosen = _frame_axis(source, settings, expected, axes) if chosen is None else chosen
        pixels = [axis for axis in axes if axis != chosen]
        layout = Layout((*lead, chosen, *pixels), colour, len(pixels))
    elif holds_shots(source, expected):
        if chosen is None:
            chosen = axes[0] if source.shape[axes[1]] == expected.count else axes[1]
        axes.sort(key=lambda axis: axis != chosen)
        layout = Layout((*lead, *axes), colour, 1, shots=True)
    else:
        axes.sort(key=lambda axis: axis != chosen)
        layout = Layout((*lead, *axes), colour, len(axes))
    if expected.kind != "vector" and not 1 <= layout.pattern_ndim <= 3:
        raise InputError(
            f"{source.name} is {shape_text(source.shape)}, but a frame or pattern has 1 to 3 axes."
            f"\nSee what the file holds{_inspect_hint(source)}"
        )
    return layout


def holds_shots(source: Source, expected: Expected) -> bool:
    """Say whether data for a matrix are a table of several shots, and not one long vector."""
    shape = source.shape[source.colour :]
    is_table = expected.kind == "vector" and len(shape) == 2
    return is_table and expected.count in shape and math.prod(shape) != expected.count


def operator_frames(
    source: Source, count: int, chosen: list[int] | None, expected: Expected
) -> list[int] | None:
    """Return the indices of the masks or positions for the chosen frames, or None for all.

    Refuse data whose count of frames does not match the operator's.
    """
    if expected.count in (None, count):
        return chosen
    if chosen is not None and len(chosen) == expected.count:
        return None
    if chosen is not None and count < (expected.count or 0):
        return chosen  # a scan that stopped early, with the operator for all of it
    unit = "value" if expected.kind == "vector" else "frame"
    picked = "" if chosen is None else f" (--frames picks {len(chosen)})"
    remedy = f"Check that the scan finished{_inspect_hint(source)}"
    repeats, left = divmod(count if chosen is None else len(chosen), expected.count or 1)
    if expected.kind == "stack" and expected.noun != "position" and repeats > 1 and not left:
        remedy = f"If {repeats} frames in a row share one, give --repeats {repeats}."
    raise InputError(
        f"{source.name} has {count} {unit}{'s' * (count != 1)}{picked}, but "
        f"{expected.source or f'{expected.count} are needed'}.\n"
        f"Each {unit} needs one {expected.noun}. {remedy}"
    )


def _inspect_hint(source: Source) -> str:
    """Return the end of a sentence that suggests `prcli inspect` for the source's file."""
    return f": prcli inspect {source.files[0]}" if source.files else "."


def require_frame_shape(source: Source, frame: Shape, expected: Expected, reduced: bool) -> None:
    """Refuse a stack whose frames, after any crop and binning, do not fit the masks' shape."""
    if expected.kind != "stack" or _fits(frame, expected):
        return
    rule = "at least as large" if expected.far_field else "of the same shape"
    raise InputError(
        f"The frames of {source.name} are {shape_text(frame)}"
        f"{' after --crop and --bin' * reduced}, but {expected.source or 'the model has frames'} "
        f"of {shape_text(expected.shape or ())}.\n"
        f"Frames must be {rule}. Check the files, --crop, --bin and --frame-axis."
    )


def _has_room_for_colour(source: Source, expected: Expected) -> bool:
    """Say whether an axis of length 3 can be colour, rather than the model's three frames.

    A TIFF file stores three frames on the last axis just as it stores colours.
    """
    if expected.kind != "stack" or expected.count != 3:
        return True
    return source.ndim > 1 + len(expected.shape or (0, 0)) or source.shape[1] == 3


def _given_axis(source: Source, settings: DetectorSettings, axes: list[int]) -> int | None:
    """Return the stored axis that --frame-axis names, or None. Refuse one that does not exist."""
    if settings.frame_axis is None:
        return None
    if not -len(axes) <= settings.frame_axis < len(axes):
        raise InputError(
            f"--frame-axis {settings.frame_axis} is not an axis of {source.name}, which is "
            f"{shape_text(source.shape)}.\nAxes count from 0, without those of length 1."
        )
    return axes[settings.frame_axis]


def _frame_axis(
    source: Source, settings: DetectorSettings, expected: Expected, axes: list[int]
) -> int | None:
    """Guess which axis counts the frames, from the operator's count and shape.

    Return None if the file is a single frame.
    """
    if expected.shape is not None:
        if len(axes) <= len(expected.shape):
            return None
    elif len(axes) == 1 or (
        len(axes) == 2 and expected.count not in [source.shape[axis] for axis in axes]
    ):
        return None
    usual = axes[-1] if source.frames_last else axes[0]
    exact = replace(expected, far_field=False)

    def merit(axis: int) -> tuple[bool, ...]:
        """Rank an axis as the frames': by count and frame shape, then by the usual place."""
        frame = tuple(source.shape[other] for other in axes if other != axis)
        counted = source.shape[axis] == expected.count
        fits = _fits(frame, expected) or bool(settings.crop or settings.bin)
        same = expected.shape is not None and _fits(frame, exact)
        return counted and fits, same, fits, axis == usual, axis == axes[0]

    if expected.count is None and source.frames_last:
        return min(axes[-1], axes[0], key=lambda axis: source.shape[axis])
    return max(axes, key=merit)


def _fits(frame: Shape, expected: Expected) -> bool:
    """Say whether a frame has the masks' shape or, in the far field, is at least as large."""
    if expected.shape is None or frame == tuple(expected.shape):
        return True
    if not expected.far_field or len(frame) != len(expected.shape):
        return False
    return all(have >= need for have, need in zip(frame, expected.shape, strict=True))
