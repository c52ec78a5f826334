"""The parts of the preview for a scan: its lit field, the probe's modes and the scan positions."""

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from prcli.arrays import Array
from prcli.pictures.colours import phase_colours
from prcli.result import Result

_MOST_MODES, _MOST_ARROWS = 6, 800  # how many probe modes and scan positions are drawn
_ROUNDING = 1e-3  # pixels; positions that all moved less than this were not corrected
_WRAPPING = 2.8  # a phase that reaches this many radians on both sides is taken to wrap


def lit_field(result: Result) -> Array:
    """Return the field, set to zero where a scan's probe gave too little light to determine it."""
    lit = result.arrays.get("lit")
    return result.field if lit is None else np.where(lit, result.field, 0)


def value_range(values: Array) -> tuple[float, float]:
    """Return the lowest and highest of the finite values, ignoring 0.3% at each end."""
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.003, 0.997]).tolist() if values.size else (0.0, 1.0)
    return low, max(high, low + 1e-6)


def stretched(plane: Array) -> list[tuple[Array, float, float] | None]:
    """Stretch the contrast of a plane's amplitude and of its phase to run from 0 to 1.

    Each comes with the values that 0 and 1 stand for. A phase that wraps gives None.
    """
    lit, maps = plane != 0, list[tuple[Array, float, float] | None]()
    for values in (abs(plane), np.angle(plane)):
        low, high = value_range(values[lit])
        maps.append((np.where(lit, (values - low) / (high - low), 0), low, high))
    return [maps[0], None if min(-low, high) > _WRAPPING else maps[1]]


def position_corrections(result: Result) -> tuple[Array, Array, float]:
    """Return given scan positions, their fitted corrections, and a magnification to draw those at.

    Positions and corrections are (row, column) in pixels. Of a large scan, only some are returned.
    """
    given = result.arrays["given_positions"]
    moved = result.arrays["positions"] - given
    if abs(moved).max() < _ROUNDING:
        moved = np.zeros_like(moved)
    some = slice(None, None, len(given) // _MOST_ARROWS + 1)
    spacing = np.ptp(given, axis=0).max() / np.sqrt(len(given[some]))
    factor = 0.5 * spacing / max(float(np.sqrt(np.mean(moved**2))), 0.02)
    return given[some], moved[some], max(float(f"{factor:.1g}"), 1)


def scan_strip(
    result: Result, side: int, gap: int, paper: tuple[int, ...], ink: tuple[int, ...]
) -> Image.Image:
    """Draw the probe's modes on the left, with phase as hue, and the positions on the right."""
    small, line = (side - 2 * gap) // 3, 20
    strip = Image.new("RGB", (2 * side + gap, 2 * (small + line) + gap // 2), paper)
    draw, font = ImageDraw.Draw(strip), ImageFont.load_default(14)
    modes = result.arrays["probe"][:_MOST_MODES]
    size = small if len(modes) > 1 else strip.height - line
    for place, (mode, share) in enumerate(zip(modes, result.facts["mode_shares"], strict=False)):
        x, y = place % 3 * (small + gap), place // 3 * (small + line + gap // 2)
        mode = np.nan_to_num(mode)
        colours = phase_colours(np.angle(mode), (abs(mode) / value_range(abs(mode))[1]).clip(0, 1))
        shape = (size * n // max(mode.shape) for n in mode.shape[::-1])
        strip.paste(Image.fromarray(colours).resize((next(shape), next(shape))), (x, y + line))
        draw.text(
            (x, y), f"mode {place + 1}: {share:.0%}" if len(modes) > 1 else "probe", ink, font
        )

    places, moved, factor = position_corrections(result)
    title = f"scan positions; corrections magnified {factor:g} times"
    title = title if moved.any() else "scan positions, as given"
    draw.text((side + gap, 0), title, ink, font)
    room = np.array([strip.height - line, side]) - 2 * gap
    zoom = (room / np.maximum(np.ptp(places, axis=0), 1)).min()
    starts = (places - places.min(axis=0)) * zoom + (line + gap, side + 2 * gap)
    for (y, x), (down, across) in zip(starts, moved * factor * zoom, strict=True):
        draw.line((x, y, x + across, y + down), (245, 200, 90))
        draw.point((x, y), ink)
    return strip
