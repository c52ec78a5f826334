"""Chooses which channels of a colour camera hold the measurement."""

import contextlib
from dataclasses import replace

import numpy as np

from prcli.arrays import shape_text
from prcli.detector.layout import Expected, find_layout
from prcli.detector.settings import CHANNELS, DetectorSettings
from prcli.errors import InputError
from prcli.files.source import Source
from prcli.files.views import moved, rearranged, taken

_DOMINANT = 0.7  # a channel with this fraction of the light suggests one laser, and earns a warning


def chosen_channel(
    stored: Source, settings: DetectorSettings, expected: Expected
) -> tuple[Source, DetectorSettings]:
    """Select the colour channel given by --channel, or the brightest if any is all zero.

    Return the source, and settings that name the channel. If all three have light, all are kept.
    """
    if settings.channel:
        return _asked_for(stored, settings.channel), settings
    if not stored.colour or not find_layout(stored, settings, expected).colour:
        return stored, settings
    light = {name: _total_light(same_channel(stored, name)) for name in CHANNELS}
    lit = sorted((name for name in CHANNELS if light[name]), key=lambda name: -light[name])
    if len(lit) == 3 and light[lit[0]] > _DOMINANT * sum(light.values()):
        warning = (
            f"Most of the light of {stored.name} is {lit[0]}, but each channel is solved. "
            f"For one laser, give --channel {lit[0]}."
        )
        return replace(stored, warnings=(*stored.warnings, warning)), settings
    if len(lit) in (0, 3):
        return stored, settings
    single, used = same_channel(stored, lit[0]), f"Used the {lit[0]} channel of {stored.name}"
    if len(lit) == 1:
        single = replace(single, notes=(*single.notes, f"{used}, since the others are all zero."))
    else:
        warning = (
            f"{used}, the brighter of the two with light. Give --channel {lit[1]} for the other."
        )
        single = replace(single, warnings=(*single.warnings, warning))
    return single, replace(settings, channel=lit[0])


def same_channel(source: Source, channel: str | None) -> Source:
    """Select a named colour channel of a source. A grey source is returned unchanged."""
    if not source.colour or channel is None:
        return source
    single = taken(source, 0, [CHANNELS.index(channel)])
    return replace(rearranged(single, range(1, source.ndim)), colour=False)


def _asked_for(stored: Source, channel: str) -> Source:
    """Select the channel that --channel names, taking an axis of length 3 for the colours."""
    if not stored.colour:  # formats such as NPY cannot say which axis holds the colours
        axes = [axis for axis, length in enumerate(stored.shape) if length == 3]
        if not axes or stored.ndim < 3:
            warning = (
                f"{stored.name} ({shape_text(stored.shape)}) has no colours, or three equal ones, "
                "so --channel changes nothing."
            )
            return replace(stored, warnings=(*stored.warnings, warning))
        stored = replace(moved(stored, axes[-1], 0), colour=True)
    note = f"Used the {channel} channel of {stored.name}."
    return replace(same_channel(stored, channel), notes=(*stored.notes, note))


def _total_light(source: Source) -> float:
    """Sum the positive values of a source, a block at a time, skipping missing frames."""
    total = 0.0
    for region in source.blocks():
        with contextlib.suppress(InputError):  # an absent frame, which --frames may leave out
            total += float(np.fmax(source.read(region), 0).sum(dtype=float))
    return total
