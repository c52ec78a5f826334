"""The options that describe the detector, shared by every command that reads frames."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

from prcli.detector.settings import CHANNELS, ORIGINS

Command = TypeVar("Command", bound=Callable[..., Any])


def pixels(text: str) -> tuple[int, ...]:
    """Parse whole numbers separated by commas or by x, such as 96,128 or 96x128."""
    if not re.fullmatch(r" *-?[0-9]{1,9}( *[,x] *-?[0-9]{1,9})* *", text):
        raise click.BadParameter(f"{text} is not whole numbers with commas, such as 96,128.")
    return tuple(map(int, re.split("[,x]", text)))


def _position(text: str) -> tuple[float, ...]:
    """Parse a position on the detector such as 96,127.5. Whole numbers stay integers."""
    number = r"-?[0-9]{1,9}(\.[0-9]*)?"
    if not re.fullmatch(rf" *{number}( *[,x] *{number})* *", text):
        raise click.BadParameter(f"{text} is not numbers with commas, such as 96,127.5.")
    values = map(float, re.split("[,x]", text))
    return tuple(int(value) if value.is_integer() else value for value in values)


def _memory_size(text: str) -> int:
    """Parse an amount of memory into bytes. 8GB is decimal; 8GiB and 8G are binary, as in SLURM."""
    found = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d\d?)?) ?(?:([kmgt])(i?b?)|b?)", str(text).lower())
    if not found or not float(found[1]):
        raise click.BadParameter(f"{text} is not a size such as 500MB or 8GB.")
    unit: int = (1000 if found[3] == "b" else 1024) ** " kmgt".index(found[2] or " ")
    return int(float(found[1]) * unit)


frames_option = click.option(
    "--frames",
    metavar="A:B",
    help="Read only these frames, counting from 0, as in 0:10, 0:20:2 or 0,3,5:8.",
)
max_memory_option = click.option(
    "--max-memory",
    type=_memory_size,
    metavar="SIZE",
    help="A limit on the memory of the whole process, as in 8GB.  [default: the available memory]",
)

_OPTIONS = (
    click.option(
        "--amplitudes",
        is_flag=True,
        help="The data are amplitudes, the square roots of intensities.",
    ),
    click.option(
        "--origin",
        type=click.Choice(ORIGINS),
        default="auto",
        show_default=True,
        help="Where zero frequency is in far-field frames; center is index n // 2.",
    ),
    click.option(
        "--center",
        type=_position,
        metavar="I,J[,K]",
        help="The beam centre on the detector, as row,column in pixels from 0. Fractions are"
        " allowed.",
    ),
    click.option(
        "--bad-pixels", metavar="FILE", help="An image that is nonzero at the pixels to leave out."
    ),
    click.option(
        "--good-pixels", metavar="FILE", help="An image that is nonzero at the pixels to use."
    ),
    click.option(
        "--dark", metavar="FILE", help="Subtract this dark frame, or the mean of several."
    ),
    click.option(
        "--flat", metavar="FILE", help="Divide by this flat field, the response of each pixel."
    ),
    click.option(
        "--region-start",
        type=pixels,
        metavar="I,J",
        help="If a dark, flat or pixel mask covers the whole detector: the row and column in it at"
        " which the frames begin.",
    ),
    click.option(
        "--channel", type=click.Choice(CHANNELS), help="Use one channel of a colour camera."
    ),
    click.option(
        "--gamma",
        metavar="G",
        help="Undo the camera's gamma curve: srgb, or an exponent such as 2.2.",
    ),
    click.option(
        "--background", type=float, metavar="V", help="Subtract this value from every pixel."
    ),
    click.option(
        "--saturation", type=float, metavar="V", help="Leave out pixels at or above this value."
    ),
    click.option(
        "--crop",
        type=pixels,
        metavar="N[,N...]",
        help="Crop the frames to N pixels a side, about the beam centre.",
    ),
    click.option(
        "--bin",
        type=pixels,
        metavar="N[,N...]",
        help="Sum N pixels along each axis into one, after cropping.",
    ),
    click.option(
        "--frame-axis",
        type=int,
        metavar="N",
        help="The axis of the data that counts the frames.  [default: the one whose length fits]",
    ),
    frames_option,
    click.option(
        "--keep-order",
        is_flag=True,
        help="Take the files in the order typed, and do not sort them by their numbers.",
    ),
    max_memory_option,
    click.option(
        "--scratch",
        metavar="DIR",
        help="The folder for a scan's frames if they do not fit in memory.  [default: the temporary"
        " folder]",
    ),
)


def detector_options(command: Command) -> Command:
    """Add to a command an option for each field of DetectorSettings, under the field's name."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
