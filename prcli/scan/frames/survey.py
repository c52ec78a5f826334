"""A first pass over a scan's frames, for the statistics that decide how they are packed."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from prcli.arrays import Array
from prcli.detector.scans.reader import FrameReader
from prcli.kernels.scan_frames import fit_multiple, split_at_level, survey_frame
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
    found, typical = np.zeros(len(intensities)), np.ascontiguousarray(typical, float)

    def work(frame: int, _: int) -> None:
        """Compare one frame."""
        found[frame] = unlikeness(np.sqrt(np.maximum(intensities[frame], 0)), typical)

    share(work, len(intensities), threads)
    return found


def unlikeness(amplitudes: Array, reference: Array) -> float:
    """Fit a frame by a multiple of the reference, and return unexplained over explained power.

    The pixels that fit worst are ignored, so that a cosmic hit does not make a frame look lost.
    """
    amplitudes, squares = amplitudes.ravel(), np.empty(amplitudes.size)
    count, explained = fit_multiple(amplitudes, np.asarray(reference, float).ravel(), squares)
    return _trimmed_sum(squares, math.ceil(_TRIMMED * count)) / explained if explained else np.inf


def _trimmed_sum(values: Array, dropped: int) -> float:
    """Return the sum of the values without the largest `dropped`, a fraction _TRIMMED at most.

    Sorting them all would take most of a survey's time. So a sample finds a level that about three
    times that fraction reach, and only those values are sorted. This overwrites the values.
    """
    sample = np.sort(values[:: len(values) // 2048 | 1])
    low_sum, count = split_at_level(values, sample[int((1 - 3 * _TRIMMED) * len(sample))])
    return float(low_sum + np.sort(values[:count])[:-dropped].sum())
