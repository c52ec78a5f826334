"""The options of a ptychographic scan."""

import click

from prcli.cli.detector_options import Command
from prcli.cli.geometry_options import length, one_or_two_lengths


def _names(text: str) -> tuple[str, ...]:
    return tuple(name.strip() for name in text.split(","))


_OPTIONS = (
    click.option(
        "--positions",
        metavar="FILE",
        multiple=True,
        help="(row, column) for each frame, in field pixels unless they have a unit. Given twice,"
        " each holds one motor. A file that holds the frames' positions needs no option.",
    ),
    click.option(
        "--position-columns",
        type=_names,
        metavar="A,B",
        help="The two columns of a wider table, by name or by number from 0.",
    ),
    click.option(
        "--trigger-column",
        metavar="C",
        help="Rows with the same value in this column belong to one frame, and are averaged.",
    ),
    click.option(
        "--position-unit", type=length, metavar="L", help="The positions' unit, as in 1um."
    ),
    click.option(
        "--scan-step",
        type=one_or_two_lengths,
        metavar="L[,L]",
        help="In place of --positions: a raster along the first two of the data's four axes.",
    ),
    click.option(
        "--scan-rotation",
        type=float,
        metavar="DEGREES",
        help="The turn of the scan's axes against the camera's. [default: searched for]",
    ),
    click.option(
        "--field-pixel-size",
        type=one_or_two_lengths,
        metavar="L",
        help="For the frames as stored, in place of the wavelength, distance and --pixel-size.",
    ),
    click.option("--probe", metavar="FILE", help="A first guess, which may be an earlier result."),
    click.option(
        "--probe-modes", type=int, metavar="N", help="[default: as many as the data support]"
    ),
    click.option(
        "--focus-distance",
        type=length,
        metavar="Z",
        help="From the focus to the sample, positive downstream. It sets a cone beam's"
        " magnification, and tells a far field from its twin.",
    ),
)


def scan_options(command: Command) -> Command:
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
