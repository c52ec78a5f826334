"""What the user says about the detector and its frames."""

import contextlib
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from prcli.errors import InputError
from prcli.files.spec import absolute_spec

ORIGINS = ("auto", "center", "corner")
CHANNELS = ("red", "green", "blue")


@dataclass(frozen=True)
class DetectorSettings:
    """The detector options, under their command-line names. Files are FILE[::dataset] strings."""

    amplitudes: bool = False
    origin: str = "auto"
    center: tuple[float, ...] | None = None
    bad_pixels: str | None = None
    good_pixels: str | None = None
    dark: str | None = None
    flat: str | None = None
    background: float | None = None
    saturation: float | None = None
    crop: tuple[int, ...] | None = None
    bin: tuple[int, ...] | None = None
    frame_axis: int | None = None
    frames: str | None = None
    max_memory: int | None = None
    scratch: str | None = None
    channel: str | None = None
    gamma: str | None = None  # "srgb", or an exponent
    region_start: tuple[int, ...] | None = None
    keep_order: bool = False

    def __post_init__(self) -> None:
        """Convert lists to tuples, and refuse values that are invalid or contradict each other."""
        for name in ("center", "crop", "bin", "region_start"):  # JSON gives lists back
            if (value := getattr(self, name)) is not None:
                values = tuple(value) if isinstance(value, Iterable) else (value,)
                object.__setattr__(self, name, values)
        if self.channel not in (None, *CHANNELS):
            raise InputError(f"--channel is one of {', '.join(CHANNELS)}, not {self.channel}.")
        if self.gamma is not None:
            object.__setattr__(self, "gamma", _parse_gamma(str(self.gamma)))
        if self.origin not in ORIGINS:
            raise InputError(f"--origin is one of {', '.join(ORIGINS)}, not {self.origin}.")
        if self.center and self.origin == "corner":
            raise InputError("--center and --origin corner each place the beam. Give one of them.")
        for name in ("crop", "bin"):
            if min(getattr(self, name) or (1,)) < 1:
                raise InputError(f"--{name} takes numbers of pixels, each at least 1.")
        if not math.isfinite(self.background or 0):
            raise InputError("--background takes a finite number.")
        if self.saturation is not None and not self.saturation > 0:
            raise InputError("--saturation must be above 0, or no pixel would be a measurement.")
        if self.frames is not None:
            _parse_frames(self.frames)

    def gives_any(self, names: Iterable[str]) -> bool:
        """Say whether the user gave any of the options with these names."""
        return any(getattr(self, name) is not None for name in names)

    def absolute(self) -> "DetectorSettings":
        """Return the settings with absolute paths, for a process in another folder."""
        roles = ("bad_pixels", "good_pixels", "dark", "flat")
        given = {role: spec for role in roles if (spec := getattr(self, role))}
        specs: dict[str, Any] = {role: absolute_spec(spec) for role, spec in given.items()}
        return replace(self, **specs)

    def chosen_frames(self, count: int, name: str) -> list[int] | None:
        """Return the indices that --frames picks out of `count` frames, or None for all."""
        if self.frames is None:
            return None
        chosen: list[int] = []
        for part in _parse_frames(self.frames):
            if isinstance(part, int):
                inside = -count <= part < count
            else:
                inside = all(abs(end or 0) <= count for end in (part.start, part.stop))
            if not inside:
                raise InputError(
                    f"--frames {self.frames} goes beyond {name}, which has {count} frames.\n"
                    f"Frames count from 0, and a range leaves out its end: 0:{count} is all."
                )
            chosen += [part % count] if isinstance(part, int) else range(count)[part]
        if not chosen or len(set(chosen)) < len(chosen):
            fault = "a frame twice" if chosen else "no frame"
            raise InputError(f"--frames {self.frames} picks {fault} of {name}. Try 0:{count}.")
        return chosen


def _parse_gamma(text: str) -> str:
    """Check the value of --gamma, and return it as "srgb" or as the text of an exponent."""
    if text.lower() == "srgb":
        return "srgb"
    with contextlib.suppress(ValueError):
        if 0.1 <= float(text) <= 10:
            return f"{float(text):g}"
    raise InputError(f"--gamma takes srgb, or an exponent such as 2.2, not {text}.")


def _parse_frames(text: str) -> list[int | slice]:
    """Parse the value of --frames, such as 0,3,5:8, into indices and slices."""

    def parse(item: str) -> int | slice:
        """Parse one item, such as 3 or 5:8, into an index or a slice."""
        if ":" not in item:
            return int(item)
        part = slice(*(int(end) if end.strip() else None for end in item.split(":")))
        part.indices(0)  # refuses a step of 0
        return part

    try:
        return [parse(item) for item in text.split(",")]
    except (TypeError, ValueError):
        raise InputError(
            f"--frames takes ranges and numbers such as 0:10, 0:20:2 or 0,3,5:8, not {text}."
        ) from None
