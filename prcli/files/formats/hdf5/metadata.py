"""What NeXus and CXI files say about the detector: its limits, marks and corrections."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from prcli.files.formats.hdf5.geometry import with_geometry
from prcli.files.formats.hdf5.groups import Groups, attribute_numbers, datasets, number, numbers
from prcli.files.formats.hdf5.tree import Node
from prcli.files.source import Advice, Header, Source
from prcli.files.units import spelt


def with_metadata(source: Source, node: Node, groups: Groups) -> Source:
    """Fill in a source's header from the NeXus or CXI metadata of its detector and beam."""
    lowest, highest = _valid_range(node, groups)
    response = groups.first("qe_mask")
    header = Header(
        highest_valid=highest,
        lowest_valid=lowest,
        dummies=_dummies(node, groups, source),
        amplitudes="amplitude" in groups.text("data_type"),
        origin="corner" if _quantity(groups.own, ("is_fft_shifted",)) else None,
        centre=_centre(groups),
        region_start=_region_start(groups),
        dark=_dark(groups, source),
        flat=_spec(response) if response else None,
        advice=tuple(_advice(groups, source)),
    )
    header = with_geometry(header, groups)
    notes = ("The file says that zero frequency is in the corner.",) * bool(header.origin)
    warnings = (*source.warnings, *_warnings(groups, source))
    return replace(source, header=header, notes=source.notes + notes, warnings=warnings)


def _valid_range(node: Node, groups: Groups) -> tuple[float | None, float | None]:
    """Return the lowest and highest valid stored value, from NeXus fields or netCDF attributes."""
    both = attribute_numbers(node, "valid_range")
    lows = [number(groups.first("underload_value")), *attribute_numbers(node, "valid_min")]
    highs = [_quantity(groups.own, ("saturation_value",)), *attribute_numbers(node, "valid_max")]
    if cutoff := _quantity(groups.own, ("detectorSpecific/countrate_correction_count_cutoff",)):
        highs.append(cutoff - 1)
    lowest, highest = (
        next((value for value in values if value is not None), None)
        for values in (lows + both[:1], highs + both[1:])
    )
    return lowest, highest


def _dummies(node: Node, groups: Groups, source: Source) -> tuple[float, ...]:
    """Return the stored values that mark bad pixels: netCDF's fill values, and a 16-bit Eiger's."""
    found = attribute_numbers(node, "_FillValue") + attribute_numbers(node, "missing_value")
    is_eiger = "eiger" in groups.text("description") or any(
        name == "detectorSpecific" or name.endswith("_channel")
        for group in groups.own
        for name in group.names()
    )
    stored = (source.raw or source).dtype
    bits = number(groups.first("bit_depth_image")) or 8 * stored.itemsize
    if is_eiger and bits == 16:  # the file may have been converted to a wider type since
        found += [2**16 - 2, 2**16 - 1]
    return tuple(found)


def _centre(groups: Groups) -> tuple[float, float] | None:
    """Return the beam centre that the file records, as (row, column) in pixels, or None.

    CXI gives the column first. A NeXus centre in a unit of length is not used.
    """
    if groups.is_cxi and len(place := numbers(groups.first("image_center"))) in (2, 3):
        return (place[1], place[0]) if any(place) and math.isfinite(sum(place)) else None
    pixels = {"": 1.0, "pixel": 1.0, "px": 1.0}
    row, column = (_quantity(groups.own, (f"beam_center_{axis}",), pixels) for axis in "yx")
    return (row, column) if row and column else None


def _region_start(groups: Groups) -> tuple[int, int] | None:
    """Return the frames' first pixel on the whole detector, from an NXregion group, or None."""
    for group in groups.own:
        for _, child in group.children():
            if not child.is_dataset and child.attribute("NX_class") == "NXregion":
                start = numbers(child.get("start"))
                return (int(start[0]), int(start[1])) if len(start) == 2 else None
    return None


def _dark(groups: Groups, source: Source) -> str | None:
    """Return FILE::dataset of the file's `data_dark`, if it has the shape of the frames.

    CXI and Data Exchange keep the frames as recorded, so this dark is still to be subtracted.
    """
    node = groups.first("data_dark")
    if node is None or (node.item.shape or ())[-2:] != source.shape[-2:]:
        return None
    return _spec(node)


def _advice(groups: Groups, source: Source) -> Iterator[Advice]:
    """Yield warnings about a dark or a flat field that the file holds, but that is not applied."""
    dark = groups.first("data_dark", "dark", "darkfield")
    if dark and dark.item.size != 1 and not _dark(groups, source):
        warning = f"{_spec(dark)} is not subtracted. If the frames still need it, give --dark."
        yield Advice(("dark", "background"), warning)
    flat = groups.first("data_white")
    if number(groups.first("flatfield_applied", "flatfield_correction_applied")) == 0:
        flat = flat or groups.first("flatfield", "detectorSpecific/flatfield")
    if flat:
        warning = (
            f"The flat field {_spec(flat)} has not been applied. "
            "If it is the pixels' response, and not its inverse or the beam, give it as --flat."
        )
        yield Advice(("flat",), warning)


def _warnings(groups: Groups, source: Source) -> Iterator[str]:
    """Yield a warning if the data are not intensities, or lack their count-rate correction."""
    kind = groups.text("data_type")
    if source.dtype.kind != "c" and kind in ("electron density", "autocorrelation"):
        yield f"{source.name} says that it is an {kind}, and not intensities."
    table = groups.first("countrate_correction_lookup_table")
    if table and number(groups.first("countrate_correction_applied")) == 0:
        yield f"The correction {_spec(table)} has not been applied, so high counts may be too low."


def _spec(node: Node) -> str:
    """Return a node's name as FILE::dataset."""
    return f"{node.file}::{node.path}"


def _quantity(
    groups: Sequence[Node], names: Sequence[str], units: dict[str, float] | None = None
) -> float | None:
    """Return the first positive number under one of these names in the groups, or None.

    If `units` is given, it maps each accepted unit to its factor, and other units are skipped.
    """
    for node in datasets(groups, names):
        scale = 1.0 if units is None else units.get(spelt(node.attribute("units")), 0.0)
        if (value := (number(node) or 0.0) * scale) > 0:
            return value
    return None
