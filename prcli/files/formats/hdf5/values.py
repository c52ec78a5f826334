"""Applies the metadata of an HDF5 dataset that scale its values, or select among its frames."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from prcli.arrays import Array, shape_text
from prcli.errors import InputError
from prcli.files.formats.hdf5.datasets import dataset_source
from prcli.files.formats.hdf5.groups import Groups, attribute_numbers, number, numbers
from prcli.files.formats.hdf5.tree import Node, text
from prcli.files.source import Advice, Region, Source
from prcli.files.views import broadcast, converted, rearranged, rescaled, spread, squeezed, taken

_IMAGE_KEYS = {"flat": 1, "dark": 2}  # 0 is a frame of the sample, and 3 an invalid one


def unpacked(source: Source, node: Node) -> Source:
    """Apply `scale_factor` and `add_offset`, as the netCDF conventions define them."""
    scale, offset = (attribute_numbers(node, name) for name in ("scale_factor", "add_offset"))
    fields = "scale_factor and add_offset"
    return rescaled(source, scale[0] if scale else 1, offset[0] if offset else 0, fields)


def corrected(source: Source, groups: Groups, field: str) -> Source:
    """Apply a dataset's NeXus offset and scaling factor: (stored + offset) * scaling factor."""
    plots = [group for group in groups.own[:1] if group.attribute("NX_class") == "NXdata"]
    older = replace(groups, own=[plot for plot in plots if plot.attribute("signal") == field])
    offset, scale = (
        groups.first(f"{field}_{name}") or older.first(name)
        for name in ("offset", "scaling_factor")
    )
    if (not offset or number(offset) == 0) and (not scale or number(scale) == 1):
        return source
    add, multiply = _operand(offset, 0, source), _operand(scale, 1, source)
    note = f"Applied {' and '.join(node.path for node in (offset, scale) if node)}."
    return converted(source, lambda values, at: (values + add(at)) * multiply(at), note)


def _operand(node: Node | None, default: float, data: Source) -> Callable[[Region], Array | float]:
    """Return a function that gives a NeXus offset or scaling factor for a region of the data.

    The file may hold one number, or one for each frame, for each pixel, or for both.
    """
    constant = default if node is None else number(node)
    if node is None or constant is not None:
        return lambda region: constant or 0.0
    stored = squeezed(dataset_source(node))
    if stored.shape == data.shape[:1]:
        return broadcast(rearranged(stored, [0, *[None] * (data.ndim - 1)]), data.shape).read
    if fitted := spread(stored, data):
        return fitted.read
    raise InputError(
        f"{stored.name} is {shape_text(stored.shape)}, which does not fit the "
        f"{shape_text(data.shape)} values that it corrects.\nCheck how the file was written."
    )


def one_channel(source: Source, groups: Groups) -> tuple[Source, Groups]:
    """Select the default channel of a detector with several energy thresholds, such as Eiger2.

    Also return the metadata groups, with that channel's own group first.
    """
    names: list[str] = []
    if (node := groups.first("channel")) and source.ndim == 4 and node.item.size == source.shape[1]:
        names = [text(name) for name in np.ravel(node.item[()])]
    slices = [np.ravel(group.item.attrs.get("default_slice", [])) for group in groups.own]
    default = next((text(each[1]) for each in slices if len(each) == source.ndim), "")
    by_place = {str(place): place for place in range(len(names))}
    index = names.index(default) if default in names else by_place.get(default, 0)
    if len(names) > 1:
        note = f"Read the channel {names[index]}, of {', '.join(names)}."
        source = replace(taken(source, 1, [index]), notes=(*source.notes, note))
    labels = [name for group in groups.own for name in group.names() if name.endswith("_channel")]
    wanted = [f"{names[index]}_channel"] if names else labels * (len(set(labels)) == 1)
    found = [child for group in groups.own for name in wanted if (child := group.get(name))]
    return source, replace(groups, own=[*dict.fromkeys(found), *groups.own])


def keyed_frames(source: Source, groups: Groups, role: str) -> Source:
    """Select the sample, dark or flat frames of a stack, according to NeXus's `image_key`.

    If the stack has dark frames too, its header names them, so that they are subtracted.
    """
    keys = np.array(numbers(groups.first("image_key")))
    if len(keys) != source.shape[0] or source.ndim < 2 or not keys.any():
        return source
    wanted = np.flatnonzero(keys == _IMAGE_KEYS.get(role, 0)).tolist()
    if not wanted:
        return source  # a file of nothing but darks or flats
    header, spec = source.header, source.name
    if _IMAGE_KEYS["dark"] in keys:
        header = replace(header, dark=spec)
    if _IMAGE_KEYS["flat"] in keys:
        warning = f"{spec} also holds flat frames. To divide by them, give it as --flat too."
        header = replace(header, advice=(*header.advice, Advice(("flat",), warning)))
    note = f"Kept {len(wanted)} of the {len(keys)} frames of {spec}, following its image_key."
    return replace(taken(source, 0, wanted), header=header, notes=(*source.notes, note))
