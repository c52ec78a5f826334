"""The options that describe the detector, shared by every command that reads frames."""

import re
from collections.abc import Callable
from typing import Any, TypeVar

import click

from prcli.detector.settings import CHANNELS, ORIGINS

Command = TypeVar("Command", bound=Callable[..., Any])


def pixels(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r" *-?[0-9]{1,9}( *[,x] *-?[0-9]{1,9})* *", text):
        raise click.BadParameter(f"{text} is not whole numbers with commas, such as 96,128.")
    return tuple(map(int, re.split("[,x]", text)))


def _position(text: str) -> tuple[float, ...]:
    number = r"-?[0-9]{1,9}(\.[0-9]*)?"
    if not re.fullmatch(rf" *{number}( *[,x] *{number})* *", text):
        raise click.BadParameter(f"{text} is not numbers with commas, such as 96,127.5.")
    values = map(float, re.split("[,x]", text))
    return tuple(int(value) if value.is_integer() else value for value in values)


def _size(text: str) -> int:
    """8GB is decimal. 8GiB and 8G are binary, as in SLURM."""
    found = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d\d?)?) ?(?:([kmgt])(i?b?)|b?)", str(text).lower())
    if not found or not float(found[1]):
        raise click.BadParameter(f"{text} is not a size such as 500MB or 8GB.")
    unit: int = (1000 if found[3] == "b" else 1024) ** " kmgt".index(found[2] or " ")
    return int(float(found[1]) * unit)


frames_option = click.option(
    "--frames", metavar="A:B", help="Read only these frames, as in 0:10, 0:20:2 or 0,3,5:8."
)
max_memory_option = click.option(
    "--max-memory",
    type=_size,
    metavar="SIZE",
    help="The most that the process may take, as in 8GB.  [default: what the job has]",
)

_OPTIONS = (
    click.option("--amplitudes", is_flag=True, help="The data are magnitudes, not intensities."),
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
        help="The beam's pixel, counting from 0 in the order of the axes. It may have fractions.",
    ),
    click.option("--bad-pixels", metavar="FILE", help="A mask in which nonzero is bad."),
    click.option("--good-pixels", metavar="FILE", help="A mask in which nonzero is good."),
    click.option("--dark", metavar="FILE", help="Subtract this frame, or the mean of these."),
    click.option("--flat", metavar="FILE", help="Divide by this response of each pixel."),
    click.option(
        "--region-start",
        type=pixels,
        metavar="I,J",
        help="The frames' first pixel in a dark, flat or mask of the whole detector.",
    ),
    click.option(
        "--channel", type=click.Choice(CHANNELS), help="Use one channel of a colour camera."
    ),
    click.option(
        "--gamma", metavar="G", help="Undo the camera's curve: srgb, or an exponent such as 2.2."
    ),
    click.option("--background", type=float, metavar="V", help="Subtract this from every pixel."),
    click.option(
        "--saturation", type=float, metavar="V", help="Values at or above this are unmeasured."
    ),
    click.option("--crop", type=pixels, metavar="N[,N...]", help="Crop about the beam centre."),
    click.option("--bin", type=pixels, metavar="N[,N...]", help="Sum pixels, after cropping."),
    click.option(
        "--frame-axis",
        type=int,
        metavar="N",
        help="The axis that counts the frames.  [default: the one that fits]",
    ),
    frames_option,
    click.option("--keep-order", is_flag=True, help="Take the files in the order typed."),
    max_memory_option,
    click.option(
        "--scratch",
        metavar="DIR",
        help="Where a scan's frames go if they do not fit in memory."
        "  [default: the temporary folder]",
    ),
)


def detector_options(command: Command) -> Command:
    """Add an option for each field of DetectorSettings, under the field's name."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
