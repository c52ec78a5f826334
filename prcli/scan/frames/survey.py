"""A first pass over a scan's frames, for the statistics that decide how they are packed."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from prcli.arrays import Array
from prcli.detector.scans.reader import FrameReader
from prcli.kernels.scan_frames import survey_frame
from prcli.kernels.threads import share
from prcli.watcher import Watcher

_TRIMMED = 0.01  # the fraction of a frame's pixels that cosmic hits may cover


@dataclass(frozen=True, eq=False)
class Survey:
    """Statistics of some frames, for each pixel and for each frame. Negative values count as 0."""

    totals: Array  # each pixel's summed intensity
    counts: Array  # for each pixel, the number of frames that measured it
    tops: Array  # each pixel's highest value
    whole: bool  # whether all values are whole numbers
    light: Array  # each frame's total intensity
    unlikeness: Array  # how much each frame differs from the typical one: see `unlikeness`

    @classmethod
    def of(
        cls, reader: FrameReader, frames: Array, typical: Array, watcher: Watcher, threads: int = 1
    ) -> Self:
        """Read and survey these frames, comparing each with the `typical` amplitudes."""
        totals, counts, tops = pixels = np.zeros((3, *reader.shape[1:]))
        (light, unlike), whole = np.zeros((2, len(frames))), True
        for rows, values in reader.blocks(frames):
            watcher.frames_done(rows.start, len(frames))
            unlike[rows] = _unlikeness_of_each(values, typical, threads)
            for row, frame in enumerate(values, rows.start):
                light[row], fractions = survey_frame(frame.ravel(), *pixels.reshape(3, -1))
                whole = whole and not fractions
        return cls(totals, counts, tops, whole, light.clip(0), unlike)

    @classmethod
    def joined(cls, parts: Sequence[tuple[Array, Self]]) -> Self:
        """Combine the surveys of parts of the frames, each given with its rows in the whole."""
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


def _unlikeness_of_each(intensities: Array, typical: Array, threads: int) -> Array:
    """Return the unlikeness of each frame of a block to the `typical` amplitudes."""
    found, typical = np.zeros(len(intensities)), typical.astype(float)

    def work(frame: int, _: int) -> None:
        """Compare one frame."""
        found[frame] = unlikeness(np.sqrt(intensities[frame].clip(0)), typical)

    share(work, len(intensities), threads)
    return found


def unlikeness(amplitudes: Array, reference: Array) -> float:
    """Fit a frame by a multiple of the reference, and return unexplained over explained power.

    The pixels that fit worst are ignored, so that a cosmic hit does not make a frame look lost.
    """
    if not (measured := np.isfinite(amplitudes)).all():
        amplitudes, reference = amplitudes[measured], reference[measured]
    amplitudes, reference = (np.asarray(each, float).ravel() for each in (amplitudes, reference))
    if not (overlap := amplitudes @ reference):
        return np.inf
    scale = overlap / (reference @ reference)
    return _trimmed_sum((amplitudes - scale * reference) ** 2) / float(scale * overlap)


def _trimmed_sum(values: Array) -> float:
    """Return the sum of the values, without the largest fraction _TRIMMED of them.

    Sorting them all would take most of a survey's time. So a sample finds a level that about three
    times that fraction reach, and only those values are sorted.
    """
    sample = np.sort(values[:: len(values) // 2048 | 1])
    is_low = values < sample[int((1 - 3 * _TRIMMED) * len(sample))]
    high, dropped = np.sort(values[~is_low]), math.ceil(_TRIMMED * len(values))
    return float(values[is_low].sum() + high[:-dropped].sum())
