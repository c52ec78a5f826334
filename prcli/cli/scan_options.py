"""The options of a ptychographic scan."""

import click

from prcli.cli.detector_options import Command
from prcli.cli.geometry_options import length, one_or_two_lengths


def _names(text: str) -> tuple[str, ...]:
    """Split comma-separated column names, and strip their spaces."""
    return tuple(name.strip() for name in text.split(","))


_OPTIONS = (
    click.option(
        "--positions",
        metavar="FILE",
        multiple=True,
        help="The scan positions: two numbers for each frame, in field pixels unless they"
        " have a unit. Give it twice for one file or dataset per motor. It is not needed if the"
        " frames' file holds the positions.",
    ),
    click.option(
        "--position-columns",
        type=_names,
        metavar="A,B",
        help="The positions' two columns in a wider table, by name or by number from 0.",
    ),
    click.option(
        "--trigger-column",
        metavar="C",
        help="In a table with several rows per frame, average the rows that have the same value in"
        " this column.",
    ),
    click.option(
        "--position-unit",
        type=length,
        metavar="L",
        help="The unit of the positions, as in 1um, if their file names none.",
    ),
    click.option(
        "--scan-step",
        type=one_or_two_lengths,
        metavar="L[,L]",
        help="In place of --positions, for data with four axes: the step of the raster along the"
        " first two.",
    ),
    click.option(
        "--scan-rotation",
        type=float,
        metavar="DEGREES",
        help="The angle between the scan's axes and the detector's.  [default: searched for]",
    ),
    click.option(
        "--field-pixel-size",
        type=one_or_two_lengths,
        metavar="L",
        help="The field's pixel size for the uncropped frames, in place of the wavelength,"
        " --detector-distance and --pixel-size.",
    ),
    click.option(
        "--probe",
        metavar="FILE",
        help="A first guess of the probe, which may be an earlier result.",
    ),
    click.option(
        "--probe-modes",
        type=int,
        metavar="N",
        help="The number of incoherent modes of the probe.  [default: as many as the data support]",
    ),
    click.option(
        "--focus-distance",
        type=length,
        metavar="Z",
        help="The distance from the focus to the sample, positive downstream. In the near field it"
        " sets the magnification, and in the far field its sign tells the field from its twin.",
    ),
)


def scan_options(command: Command) -> Command:
    """Add the options of a ptychographic scan to a command."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
