"""Turns --crop, --bin, --center and --origin into the window that is read."""

import math
from dataclasses import dataclass, replace

from prcli.arrays import Shape, shape_text
from prcli.detector.centre import Pixel, locate_centre
from prcli.detector.layout import Expected, Layout
from prcli.detector.settings import DetectorSettings
from prcli.detector.window import Window
from prcli.errors import InputError
from prcli.files.source import Source

# The search for the centre may be this many pixels off for an asymmetric pattern. A header's centre
# that is so near to the one found is believed.
_BEAM_REACH = 3


def plain_window(
    source: Source, layout: Layout, settings: DetectorSettings, expected: Expected
) -> Window:
    """Return a window with the size of --crop and the bins of --bin, not yet centred."""
    if expected.kind == "vector" and (settings.crop or settings.bin or settings.center):
        raise InputError("--crop, --bin and --center need frames. They do not apply to a matrix.")
    leading, frame = source.shape[: -layout.pattern_ndim], source.shape[-layout.pattern_ndim :]
    lengths = _per_axis("--crop", settings.crop, frame, source.name) or frame
    bins = _per_axis("--bin", settings.bin, lengths, source.name) or (1,) * len(frame)
    return Window((0,) * source.ndim, leading + lengths, (1,) * len(leading) + bins)


@dataclass(frozen=True)
class BeamWindow:
    """A window about the beam, where zero frequency is in it, and how that was decided."""

    window: Window
    origin: str | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    guesses: tuple[str, ...] = ()
    remainder: tuple[float, ...] = ()  # from index n // 2 to the exact centre, in binned pixels
    centre_guessed: bool = False


@dataclass(frozen=True)
class _Centre:
    """The pixel to put in the window's middle, or None, with messages on how it was chosen."""

    pixel: Pixel | None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    guesses: tuple[str, ...] = ()


def place_window(
    source: Source, window: Window, layout: Layout, settings: DetectorSettings, expected: Expected
) -> BeamWindow:
    """Centre the window on the beam, and record where that leaves zero frequency in it."""
    if expected.kind == "vector":
        return BeamWindow(window)
    ndim = layout.pattern_ndim
    frame, lengths, bins = source.shape[-ndim:], window.lengths[-ndim:], window.bins[-ndim:]
    cropping = lengths != frame
    centre = _centre(source, frame, cropping, settings, expected)
    pixel, notes = centre.pixel, list(centre.notes)
    if cropping:
        notes.append(f"Cropped to {shape_text(lengths)} about {_text(pixel)}.")
    if max(bins) > 1:
        notes.append(f"Summed bins of {shape_text(bins)} pixels.")
    placed = BeamWindow(window, None, tuple(notes), centre.warnings, centre.guesses)
    if pixel is None:
        return placed
    placed = replace(placed, centre_guessed=bool(centre.guesses))
    if not expected.far_field:
        return replace(placed, window=window.about(pixel))
    whole_bins = not any(length % size for length, size in zip(frame, bins, strict=True))
    in_corner = not any(pixel) and not cropping and whole_bins
    exact = settings.center or pixel
    if exact != pixel or expected.kind == "pattern":
        spans = (0,) * ndim if in_corner else lengths
        placed = replace(placed, remainder=_remainder(exact, pixel, spans, bins))
    if in_corner:
        return replace(placed, origin="corner")
    window = window.about(pixel, periodic=_is_near_corner(pixel, frame))
    return replace(placed, window=window, origin="center")


def _is_near_corner(pixel: Pixel, frame: Shape) -> bool:
    """Say whether the beam is so near the corner that the frames must be in the FFT's order."""
    return all(
        min(at, n - at) <= min(_BEAM_REACH, n // 8) for at, n in zip(pixel, frame, strict=True)
    )


def _centre(
    source: Source, frame: Shape, cropping: bool, settings: DetectorSettings, expected: Expected
) -> _Centre:
    """Take the beam centre from the options, or else from the file, or else from the pixels."""
    if settings.center:
        return _Centre(_given_centre(source, frame, settings.center))
    middle = tuple(length // 2 for length in frame)
    if not expected.far_field:
        return _Centre(middle if cropping else None)
    if origin := source.header.origin if settings.origin == "auto" else settings.origin:
        return _Centre(middle if origin == "center" else (0,) * len(frame))
    recorded = source.header.centre
    if recorded and not _is_inside(recorded, frame):
        recorded = None
    if cropping or expected.kind == "pattern":
        found = locate_centre(source, len(frame), cropping, coded=expected.kind == "stack")
        is_centred = expected.kind == "stack" or expected.usual_origin == "center"
        usual = middle if is_centred else (0,) * len(frame)
        return _reconciled(found, recorded, usual, frame, source.name)
    if recorded and _apart(recorded, middle) > 1:
        warning = (
            f"{source.name} puts the beam at {_text(recorded)}, but the frames were not moved. "
            f"If that is right, give --center {_text(recorded)}."
        )
        return _Centre(None, (), (warning,), ("the file's beam centre is wrong",))
    return _Centre(None)


def _reconciled(
    found: Pixel | None, recorded: tuple[float, ...] | None, usual: Pixel, frame: Shape, name: str
) -> _Centre:
    """Choose between the beam centre found in the pixels and the one that the file records.

    A header's centre may be left from another day, so it is used only if the beam shows near it, or
    shows nowhere. With neither, the `usual` pixel is taken.
    """
    places = {(0,) * len(frame): "in the corner", tuple(n // 2 for n in frame): "in the middle"}
    remedy = "No fit can check that guess, and a wrong one tilts the field's phase: give --center"
    if recorded and (found is None or 1 <= _apart(recorded, found) <= _BEAM_REACH):
        pixel = _nearest(recorded)
        note = f"Took the beam centre that the file records, {_text(recorded)}. {remedy}."
        return _Centre(pixel, (note,), (), (_guess(pixel),))
    if found is None:
        warning = (
            f"No beam stands out in {name}, so its centre was taken to be {places[usual]}. "
            f"{remedy} or --origin."
        )
        return _Centre(usual, (), (warning,), (_guess(usual),))
    if recorded and _apart(recorded, found) > _BEAM_REACH:
        warning = (
            f"{name} puts the beam at {_text(recorded)}, but it shows at {_text(found)}, which "
            f"was taken. {remedy}."
        )
        return _Centre(found, (), (warning,), (_guess(found),))
    if found in places:
        return _Centre(found, (f"Found the beam centre {places[found]}.",))
    note = f"The beam centre seems to be at {_text(found)}. {remedy}."
    return _Centre(found, (note,), (), (_guess(found),))


def _guess(pixel: Pixel) -> str:
    """Word an assumed beam centre as the condition that is added to the verdict."""
    return f"the beam centre is at {_text(pixel)} (--center)"


def _given_centre(source: Source, frame: Shape, centre: tuple[float, ...]) -> Pixel:
    """Round the value of --center to a pixel. Refuse one that is outside the frame."""
    if not _is_inside(centre, frame):
        raise InputError(
            f"--center {_text(centre)} is not a pixel of {source.name}, whose pattern is "
            f"{shape_text(frame)}.\nGive one index for each axis, counting from 0, rows first."
        )
    return _nearest(centre)


def _is_inside(centre: tuple[float, ...], frame: Shape) -> bool:
    """Say whether a position has one coordinate for each axis, and lies within the frame."""
    pairs = zip(centre, frame, strict=False)
    return len(centre) == len(frame) and all(-0.5 <= at < length - 0.5 for at, length in pairs)


def _nearest(centre: tuple[float, ...]) -> Pixel:
    """Round a position to the nearest pixel, with halves rounded up."""
    return tuple(math.floor(at + 0.5) for at in centre)


def _apart(one: tuple[float, ...], other: tuple[float, ...]) -> float:
    """Return the largest difference between two positions along any axis, in pixels."""
    return max(abs(first - second) for first, second in zip(one, other, strict=True))


def _remainder(
    centre: tuple[float, ...], pixel: Pixel, lengths: Shape, bins: Shape
) -> tuple[float, ...]:
    """Return the offset of the exact beam centre from the middle of bin n // 2, in bins."""
    return tuple(
        (length // 2 + at - whole - (size - 1) / 2) / size - length // size // 2
        for at, whole, length, size in zip(centre, pixel, lengths, bins, strict=True)
    )


def _per_axis(option: str, given: Shape | None, frame: Shape, name: str) -> Shape | None:
    """Expand the value of --crop or --bin to one size for each axis. Refuse one too large."""
    if given is None:
        return None
    sizes = given * len(frame) if len(given) == 1 else given
    if len(sizes) != len(frame) or any(size > n for size, n in zip(sizes, frame, strict=True)):
        raise InputError(
            f"{option} {_text(given)} does not fit the {shape_text(frame)} pixels of {name}.\n"
            "Give one size, or one for each axis, and none larger than its axis."
        )
    return sizes


def _text(numbers: tuple[float, ...] | None) -> str:
    """Format a position or a size as it is typed in an option, such as 31,40.5."""
    return ",".join(f"{number:.10g}" for number in numbers or ())
