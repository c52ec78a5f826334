"""The wavelength, the distance and the pixel size that a NeXus or CXI file gives."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from prcli.arrays import Array
from prcli.files.formats.hdf5.groups import Groups, datasets, numbers
from prcli.files.formats.hdf5.tree import Node
from prcli.files.source import Header
from prcli.files.units import (
    JOULES,
    METRES,
    PLANCK_TIMES_LIGHT_SPEED,
    is_possible,
    pixel_size_of,
    spelt,
)

_STEADY = 1e-3  # the relative spread of values that are one setting, read back for each frame


class StatedLength(NamedTuple):
    """A length that one dataset gives, once or for each frame, as stored and in metres."""

    node: Node
    stored: Array
    unit: str  # of the stored values
    metres: Array


def with_geometry(header: Header, groups: Groups) -> Header:
    """Add the wavelength, distance and pixel size of a NeXus or CXI file to a header.

    A value without a unit is used only in CXI, which defines it as metres or joules.
    """
    length, energy = ("m", "J") if groups.is_cxi else ("", "")
    beams, doubts = groups.beams + groups.own, list[str]()
    wavelengths = [
        *lengths(datasets(beams, ("incident_wavelength", "wavelength")), length),
        *photon_wavelengths(datasets(beams, ("incident_energy", "energy")), energy),
    ]
    distances = [
        *lengths(groups.datasets("distance", "detector_distance"), length),
        *map(_along_beam, lengths(groups.datasets("corner_position"), length)),
    ]
    sides = []
    for axis, name in enumerate(("y_pixel_size", "x_pixel_size")):
        readings = [*lengths(groups.datasets(name), length), *_basis_lengths(groups, axis, length)]
        sides.append(first_possible("pixel size", readings, doubts))
    return replace(
        header,
        wavelength=first_possible("wavelength", wavelengths, doubts),
        distance=first_possible("distance", distances, doubts),
        pixel_size=pixel_size_of(*sides),
        doubts=tuple(dict.fromkeys(doubts)),
    )


def first_possible(
    quantity: str, readings: Iterable[StatedLength], doubts: list[str]
) -> float | None:
    """Return the first of the lengths that is plausible and the same for all frames, in metres.

    The reasons for rejecting earlier ones are appended to `doubts`.
    """
    for node, stored, unit, metres in readings:
        known = np.isfinite(metres) & (metres > 0)  # files hold 0 or NaN for what nobody set
        if not known.any():
            continue
        typical, name = float(np.median(metres[known])), f"{node.file}::{node.path}"
        if not is_possible(quantity, typical):
            cause = "Its unit is probably wrong"
            if spelt(unit) in JOULES:
                cause = "This energy is in another unit, or it is the storage ring's"
            doubts.append(
                f"{name} is not used: {np.median(stored[known]):.6g} {unit} means a {quantity} of"
                f" {typical:.3g} m, which no instrument has. {cause}."
            )
        elif metres[known].std() > _STEADY * typical:
            doubts.append(
                f"{name} is not used: it varies from {stored[known].min():.6g} to"
                f" {stored[known].max():.6g} {unit}, and all frames need one {quantity}."
            )
        else:
            return typical
    return None


def lengths(nodes: Iterable[Node], usual_unit: str) -> Iterator[StatedLength]:
    """Read datasets of lengths, and convert them to metres. `usual_unit` is the default unit."""
    return _in_si_units(nodes, METRES, usual_unit)


def photon_wavelengths(nodes: Iterable[Node], usual_unit: str) -> Iterator[StatedLength]:
    """Read datasets of photon energies as wavelengths."""
    for reading in _in_si_units(nodes, JOULES, usual_unit):
        joules = np.where(reading.metres > 0, reading.metres, np.nan)
        yield reading._replace(metres=PLANCK_TIMES_LIGHT_SPEED / joules)


def basis_vectors(node: Node) -> Array | None:
    """Read CXI's detector basis, the steps to the next row and column, as (frames, 2, 3).

    Return None if the dataset has another shape.
    """
    if not (values := numbers(node)) or len(values) % 6:
        return None
    vectors = np.reshape(values, node.item.shape).squeeze()
    if vectors.shape[-2:] == (3, 2):
        vectors = vectors.swapaxes(-1, -2)
    return vectors.reshape(-1, 2, 3) if vectors.shape[-2:] in ((2, 3), (6,)) else None


def _in_si_units(
    nodes: Iterable[Node], sizes: Mapping[str, float], usual_unit: str
) -> Iterator[StatedLength]:
    """Read datasets and convert them to SI units by the table `sizes`. Skip unknown units."""
    for node in nodes:
        unit, stored = node.attribute("units") or usual_unit, np.array(numbers(node))
        if spelt(unit) in sizes:
            yield StatedLength(node, stored, unit, stored * sizes[spelt(unit)])


def _along_beam(corner: StatedLength) -> StatedLength:
    """Return the detector's distance along the beam: the z of its corner position (x, y, z)."""
    z = slice(2, None, 3)
    return corner._replace(stored=abs(corner.stored[z]), metres=abs(corner.metres[z]))


def _basis_lengths(groups: Groups, axis: int, usual_unit: str) -> Iterator[StatedLength]:
    """Yield the pixel size along one axis, as the length of CXI's basis vector for it."""
    for node, _, unit, _ in lengths(groups.datasets("basis_vectors"), usual_unit):
        if (vectors := basis_vectors(node)) is not None:
            stored = np.linalg.norm(vectors[:, axis], axis=1)
            yield StatedLength(node, stored, unit, stored * METRES[spelt(unit)])
