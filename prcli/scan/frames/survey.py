"""One pass over a scan's frames for the running sums that decide how they are packed."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from prcli.arrays import Array
from prcli.detector.scans.reader import FrameReader
from prcli.watcher import Watcher

_TRIMMED = 0.01  # the share of a frame's pixels that cosmic hits may cover


@dataclass(frozen=True, eq=False)
class Survey:
    """Sums over some frames. Values below zero count as zero."""

    totals: Array  # for each pixel
    counts: Array  # of the frames that measured it
    tops: Array  # its highest value
    whole: bool  # whether all values are whole numbers
    light: Array  # for each frame
    unlikeness: Array  # of each frame to the typical one

    @classmethod
    def of(cls, reader: FrameReader, frames: Array, typical: Array, watcher: Watcher) -> Self:
        """`typical` holds the amplitudes that each frame is compared with."""
        totals, counts, tops = np.zeros((3, *reader.shape[1:]))
        (light, unlike), whole = np.zeros((2, len(frames))), True
        for rows, values in reader.blocks(frames):
            watcher.frames_done(rows.start, len(frames))
            measured = np.isfinite(values)
            unlike[rows] = [unlikeness(each, typical) for each in np.sqrt(values.clip(0))]
            values = np.where(measured, values, 0)
            light[rows] = values.sum(axis=(1, 2), dtype=float).clip(0)
            values = values.clip(0)
            totals += values.sum(axis=0, dtype=float)
            counts += measured.sum(axis=0, dtype=np.int32)
            np.maximum(tops, values.max(axis=0), out=tops)
            whole = whole and np.array_equal(values, np.rint(values))
        return cls(totals, counts, tops, whole, light, unlike)

    @classmethod
    def joined(cls, parts: Sequence[tuple[Array, Self]]) -> Self:
        """Join the surveys of parts of the frames. Each comes with its rows in the whole."""
        order = np.argsort(np.concatenate([rows for rows, _ in parts]))
        surveys = [survey for _, survey in parts]
        return cls(
            functools.reduce(np.add, (each.totals for each in surveys)),
            functools.reduce(np.add, (each.counts for each in surveys)),
            functools.reduce(np.maximum, (each.tops for each in surveys)),
            all(each.whole for each in surveys),
            np.concatenate([each.light for each in surveys])[order],
            np.concatenate([each.unlikeness for each in surveys])[order],
        )


def unlikeness(amplitudes: Array, reference: Array) -> float:
    """Return the power that the best multiple of the reference leaves, over that which it explains.

    The pixels that fit worst do not count, so that a cosmic hit condemns no frame.
    """
    if not (measured := np.isfinite(amplitudes)).all():
        amplitudes, reference = amplitudes[measured], reference[measured]
    amplitudes, reference = (np.asarray(each, float).ravel() for each in (amplitudes, reference))
    if not (overlap := amplitudes @ reference):
        return np.inf
    scale = overlap / (reference @ reference)
    misfits, kept = (amplitudes - scale * reference) ** 2, int((1 - _TRIMMED) * len(reference))
    misfits.sort()  # on photon counts, whose values repeat, `partition` is ten times slower
    return float(misfits[:kept].sum() / (scale * overlap))
