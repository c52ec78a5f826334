"""Turns --crop, --bin, --center and --origin into the window that is read."""

from prcli.arrays import Shape, shape_text
from prcli.detector.centre import locate_centre
from prcli.detector.settings import DetectorSettings
from prcli.detector.window import Window
from prcli.errors import InputError
from prcli.files.source import Source
from prcli.jobs.layout import Expected, Layout


def plain_window(
    source: Source, layout: Layout, settings: DetectorSettings, expected: Expected
) -> Window:
    """Return a window of the right size, not yet placed on the beam."""
    if expected.kind == "vector" and (settings.crop or settings.bin or settings.center):
        raise InputError("--crop, --bin and --center need frames. They do not apply to a matrix.")
    leading, frame = source.shape[: -layout.pattern_ndim], source.shape[-layout.pattern_ndim :]
    lengths = _per_axis("--crop", settings.crop, frame, source.name) or frame
    bins = _per_axis("--bin", settings.bin, lengths, source.name) or (1,) * len(frame)
    return Window((0,) * source.ndim, leading + lengths, (1,) * len(leading) + bins)


def place_window(
    source: Source, window: Window, layout: Layout, settings: DetectorSettings, expected: Expected
) -> tuple[Window, str | None, list[str]]:
    """Put the window about the beam. Return it, where zero frequency then is, and notes."""
    if expected.kind == "vector":
        return window, None, []
    ndim = layout.pattern_ndim
    frame = source.shape[-ndim:]
    centre, notes = _beam_centre(source, frame, settings, expected)
    whole_bins = not any(
        length % size for length, size in zip(frame, window.bins[-ndim:], strict=True)
    )
    if centre is None:
        origin = None
    elif not any(centre) and not settings.crop and whole_bins:
        origin = "corner"
    else:
        window, origin = window.about(centre), "center"
    if settings.crop:
        notes.append(f"Cropped to {shape_text(window.lengths[-ndim:])} about {_text(centre)}.")
    if settings.bin:
        notes.append(f"Summed bins of {shape_text(window.bins[-ndim:])} pixels.")
    return window, origin if expected.far_field else None, notes


def _beam_centre(
    source: Source, frame: Shape, settings: DetectorSettings, expected: Expected
) -> tuple[tuple[int, ...] | None, list[str]]:
    """Return the pixel of zero frequency, or None if it is neither known nor needed."""
    middle, corner = tuple(length // 2 for length in frame), (0,) * len(frame)
    if settings.center:
        return _given_centre(source, frame, settings, expected), []
    if not expected.far_field:
        return middle if settings.crop else None, []
    if settings.origin != "auto":
        return middle if settings.origin == "center" else corner, []
    if source.header.origin == "corner":
        return corner, ["Zero frequency is in the corner, as the file says."]
    if expected.kind == "stack" and not settings.crop:
        return None, []
    centre = locate_centre(source, len(frame))
    place = {corner: "in the corner", middle: "in the middle"}.get(centre, f"at {_text(centre)}")
    return centre, [f"Found the beam centre {place}; --center or --origin overrides this."]


def _given_centre(
    source: Source, frame: Shape, settings: DetectorSettings, expected: Expected
) -> tuple[int, ...]:
    centre = settings.center or ()
    if len(centre) != len(frame) or not all(
        0 <= at < n for at, n in zip(centre, frame, strict=True)
    ):
        raise InputError(
            f"--center {_text(centre)} is not a pixel of {source.name}, whose pattern is "
            f"{shape_text(frame)}.\nGive one index for each axis, counting from 0, rows first."
        )
    return centre


def _per_axis(option: str, given: Shape | None, frame: Shape, name: str) -> Shape | None:
    if given is None:
        return None
    sizes = given * len(frame) if len(given) == 1 else given
    if len(sizes) != len(frame) or any(size > n for size, n in zip(sizes, frame, strict=True)):
        raise InputError(
            f"{option} {_text(given)} does not fit the {shape_text(frame)} pixels of {name}.\n"
            "Give one size, or one for each axis, and none larger than its axis."
        )
    return sizes


def _text(numbers: tuple[int, ...] | None) -> str:
    return ",".join(map(str, numbers or ()))
