"""The pixel masks that NeXus and CXI files keep beside their frames."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from prcli.arrays import shape_text
from prcli.errors import InputError
from prcli.files.formats.hdf5.datasets import dataset_source
from prcli.files.formats.hdf5.groups import Groups
from prcli.files.formats.hdf5.tree import Node
from prcli.files.source import Advice, Source
from prcli.files.views import mapped, region_of, spread, squeezed, union

# The bits of a mask's value that mark a pixel as bad.
NEXUS_FAULTS = 0xFFFF
CXI_FAULTS = 0x69F  # the other bits mark signal, support and the like
ANY_FAULT = -1


def with_masks(source: Source, groups: Groups) -> Source:
    """Attach the union of the file's pixel masks to the frames. Warn of any that is not usable."""
    masks, advice = [], list(source.header.advice)
    options = ("bad_pixels", "good_pixels")
    nodes = {node.identity(): (node, faults) for node, faults in _mask_nodes(source, groups)}
    for node, faults in nodes.values():
        try:
            stored = squeezed(dataset_source(node, sparse=True))
        except InputError as error:
            raise InputError(f"The pixel mask of {source.name} cannot be read. {error}") from error
        part = region_of(stored, source.header.region_start, source.shape)
        if fitted := spread(_bad_where(part, faults), source):
            masks.append(fitted)
            continue
        warning = (
            f"{stored.name} is not used: it is {shape_text(stored.shape)}, but the data are "
            f"{shape_text(source.shape)}. Give a mask that fits with --bad-pixels."
        )
        advice.append(Advice(options, warning))
    plain = groups.first("mask")
    if plain and plain.identity() not in nodes and _could_mask(plain, source):
        warning = (
            f"{plain.file}::{plain.path} is not used, since programs disagree on what 1 means. "
            "If it marks pixels, give it as --bad-pixels or --good-pixels."
        )
        advice.append(Advice(options, warning))
    files = (*source.files, *(file for mask in masks for file in mask.files))
    return replace(
        source,
        mask=union(masks) if masks else None,
        files=tuple(dict.fromkeys(files)),
        header=replace(source.header, advice=tuple(advice)),
    )


def _mask_nodes(source: Source, groups: Groups) -> Iterator[tuple[Node, int]]:
    """Yield each pixel mask that belongs to the frames, with the bits that mean a bad pixel."""
    names = {name for group in groups.own for name in group.names()}
    numbered = sorted(name for name in names if re.fullmatch(r"pixel_mask(_\d+)?", name))
    for node in groups.datasets(*numbered, "detectorSpecific/pixel_mask"):
        yield node, NEXUS_FAULTS
    field = (source.dataset or "").rpartition("/")[2]
    named = [group.attribute("mask") for group in groups.own if group.attribute("mask")]
    for node in groups.datasets(f"{field}_mask", *named):
        yield node, ANY_FAULT
    if groups.is_cxi:
        yield from ((node, CXI_FAULTS) for node in groups.datasets("mask"))


def _could_mask(node: Node, source: Source) -> bool:
    """Say whether a dataset has the shape and type of a pixel mask for the frames."""
    lengths = [length for length in node.item.shape or () if length != 1]
    frame = [length for length in source.shape if length != 1][-len(lengths) :]
    is_data = node.path == source.dataset
    return lengths == frame and node.item.dtype.kind in "biuf" and not is_data


def _bad_where(mask: Source, faults: int) -> Source:
    """Turn a mask of bit flags into one that is True where any of the bits `faults` is set."""
    return mapped(mask, lambda bits: np.nan_to_num(bits.real).astype(np.int64) & faults != 0, bool)
