"""The options that give lengths and energies, which carry units."""

import math
import re
from collections.abc import Callable, Mapping

import click

from prcli.cli.detector_options import Command
from prcli.files.spec import split_spec

_METRES = {"": 1, "m": 1, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "pm": 1e-12, "a": 1e-10}
_ELECTRONVOLTS = {"ev": 1, "kev": 1e3}
# Both micro signs, both angstrom signs and the typographic minus, as ASCII.
_SPELLINGS = str.maketrans("\u00b5\u03bc\u00c5\u212b\u2212", "uuAA-")


def _quantity(text: str, units: Mapping[str, float], kind: str) -> float:
    """Parse a number with one of `units`, and return it in the base unit.

    `kind` describes the expected value in the error message.
    """
    found = re.fullmatch(r"\s*(.*?[\d.])\s*([a-zA-Z]*)\s*", str(text).translate(_SPELLINGS))
    try:
        value = float(found[1]) * units[found[2].lower()] if found else math.nan
    except (KeyError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        raise click.BadParameter(f"{text} is not {kind}.")
    return value


def length(text: str) -> float:
    """Parse a length such as 650nm into metres. A bare number is in metres."""
    return _quantity(text, _METRES, "a length: give metres, or add cm, mm, um, nm, A or pm")


def lengths(text: str) -> tuple[float, ...]:
    """Parse comma-separated lengths into metres.

    A list such as 1,2,3mm is refused, since its bare numbers are unlikely to mean metres.
    """
    parts = text.split(",")
    values = tuple(map(length, parts))
    bare = [not part.strip()[-1].isalpha() for part, z in zip(parts, values, strict=True) if z]
    if any(bare) and not all(bare):
        raise click.BadParameter(f"in {text}, only some lengths have a unit. Give each its own.")
    return values


def one_or_two_lengths(text: str) -> tuple[float, ...]:
    """Parse one length for both axes, or one for the rows and one for the columns, into metres."""
    if len(values := lengths(text)) > 2:
        raise click.BadParameter(
            f"give one length, or one for the rows and one for the columns, not {text}."
        )
    return values


def lengths_or_file(text: str) -> tuple[float, ...] | str:
    """Parse a list of lengths into metres, or return the text if it names an existing file."""
    try:
        return lengths(text)
    except click.BadParameter:
        if split_spec(text)[0].exists():
            return text
        raise


def energy(text: str) -> float:
    """Parse a photon energy such as 9keV into electronvolts. The unit is required."""
    return _quantity(text, _ELECTRONVOLTS, "an energy with its unit, such as 9keV or 530eV")


_OPTIONS = (
    click.option(
        "--distances",
        type=lengths_or_file,
        metavar="Z1,Z2,...|FILE",
        help="Near field: the distance from the field to the camera, one for all frames or one for"
        " each, as in -5mm,0,5mm. A FILE is in metres unless it names a unit.",
    ),
    click.option(
        "--wavelength",
        type=length,
        metavar="W",
        help="The wavelength, as in 650nm or 1.38A. Any length without a unit is in metres.",
    ),
    click.option(
        "--energy",
        type=energy,
        metavar="E",
        help="The photon energy in place of the wavelength, as in 9keV.",
    ),
)


def geometry_options(command: Command) -> Command:
    """Add --distances, --wavelength, --energy and a --pixel-size that may be oblong."""
    return _with_options(command, one_or_two_lengths, "P|H,W")


def simulated_geometry_options(command: Command) -> Command:
    """Add the geometry options for a simulated detector, whose pixels are square."""
    return _with_options(command, length, "P")


def _with_options(command: Command, pixel_size: Callable[[str], object], metavar: str) -> Command:
    """Add the geometry options to a command, with `pixel_size` as the parser of --pixel-size."""
    pixel_option = click.option(
        "--pixel-size",
        type=pixel_size,
        metavar=metavar,
        help="The detector's pixel size before --bin, as in 75um.",
    )
    for option in reversed((*_OPTIONS, pixel_option)):
        command = option(command)
    return command
