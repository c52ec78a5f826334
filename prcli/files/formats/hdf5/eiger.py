"""Eiger master files, whose frames are spread over data_000001, data_000002, ..."""

import re
from dataclasses import replace

from prcli.arrays import shape_text
from prcli.errors import InputError
from prcli.files.formats.hdf5.datasets import dataset_source
from prcli.files.formats.hdf5.groups import number
from prcli.files.formats.hdf5.tree import Node
from prcli.files.source import Source
from prcli.files.views import absent, joined

_REMEDY = "Check that the scan finished, or choose the frames that exist with --frames."


def data_links(group: Node) -> list[str]:
    """List a group's members that are named like Eiger's links, data_000001 and on, in order."""
    return sorted(name for name in group.names() if re.fullmatch(r"data_\d{6}", name))


def eiger_source(group: Node) -> Source:
    """Join the data files of an Eiger master into one stack of frames.

    Frames that were planned but are missing fail only if they are read. Links beyond the last
    planned frame may be broken.
    """
    parts, fault = _readable_parts(group)
    if not parts:
        raise InputError(fault)
    found, planned = sum(part.shape[0] for part in parts), _planned_frames(group)
    notes = (f"Joined {len(parts)} Eiger data file(s).",)
    if found < planned:
        fault = fault or (
            f"{group.file} announces {planned} frames (nimages x ntrigger), but its data files "
            f"hold {found}.\n{_REMEDY}"
        )
        parts.append(absent(parts[0], planned - found, fault))
    elif fault and not planned:
        parts.append(absent(parts[0], 1, fault))
    return replace(joined(parts), notes=notes)


def _readable_parts(group: Node) -> tuple[list[Source], str]:
    """Open an Eiger master's data files in order, up to the first that is missing or unlike.

    Also return the message about that file, or "" if all were opened.
    """
    names = data_links(group)
    parts: list[Source] = []
    for index in range(min(1, int(names[0][5:])), int(names[-1][5:]) + 1):
        try:
            node = group.find(f"data_{index:06}")
            if node is None:
                return parts, f"{group.file} has no link data_{index:06}.\n{_REMEDY}"
            part = dataset_source(node, measured=True)
        except InputError as error:
            return parts, str(error)
        first = parts[0] if parts else part
        if not part.ndim or (part.shape[1:], part.dtype) != (first.shape[1:], first.dtype):
            return parts, (
                f"{part.name} is {shape_text(part.shape)} {part.dtype}, unlike the other frames "
                f"of {group.file}.\nCheck that the files belong together."
            )
        parts.append(part)
    return parts, ""


def _planned_frames(group: Node) -> int:
    """Return the count of frames that an Eiger master announces, nimages * ntrigger, or 0."""
    images, triggers = (
        number(group.parent.get(f"instrument/detector/detectorSpecific/{name}"))
        for name in ("nimages", "ntrigger")
    )
    return int((images or 0) * (triggers or 1))
