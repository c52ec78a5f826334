"""Reads the window about the beam, and reads it again after masking each fault that it shows."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from prcli.arrays import Array, Shape, shape_text
from prcli.detector import checks
from prcli.detector.centring import BeamWindow, place_window
from prcli.detector.cleaning import Corrections, cleaned, working_type
from prcli.detector.faults.plateau import BrightestValues
from prcli.detector.faults.search import FaultSearch
from prcli.detector.layout import Expected, Layout
from prcli.detector.scans.reader import FrameReader, followed
from prcli.detector.scans.sample import Sample, sample_shape
from prcli.detector.settings import DetectorSettings
from prcli.detector.window import Window
from prcli.files.source import Source
from prcli.files.views import taken
from prcli.footprints import MASKS
from prcli.memory import PROCESS, require_memory
from prcli.watcher import Watcher

_MOST_FAULTS = 4  # each fault that is found costs another reading of the data


class PixelFindings(NamedTuple):
    """What the first reading found from the pixels, so that another process need not search.

    That is the window about the beam, the precision, any saturation level, and the masks of faults.
    """

    window: Window
    dtype: Any
    plateau: float | None
    masks: tuple[tuple[str, Array], ...]


@dataclass(frozen=True, eq=False)
class Reading:
    """The cleaned values of the window about the beam, with the corrections that gave them.

    For a scan, `values` holds only a sample of the frames, and `reader` reads them all.
    """

    values: Array
    placed: BeamWindow
    corrections: Corrections
    faults: list[str]  # a warning about each that was masked
    reader: FrameReader | None
    sample: Sample | None

    @property
    def findings(self) -> PixelFindings:
        """The window, precision, saturation level and fault masks that this reading settled on."""
        corrections = self.corrections
        return PixelFindings(
            self.placed.window, self.values.dtype, corrections.plateau, corrections.found
        )

    def losses(self, detector: Shape) -> tuple[float, list[str]]:
        """Return the fraction of the pixels read that are unmeasured, and notes on why."""
        window, corrections, notes = self.placed.window, self.corrections, []
        on_detector = window.on_detector(detector)
        seen = math.prod(part.stop - part.start for part in on_detector)
        if beyond := math.prod(window.shape) - seen:
            notes.append(f"{beyond:,} pixels lie beyond the detector, and count as unmeasured.")
        lost = 0
        if self.sample:
            lost = self.sample.unmeasured
        # Counting takes a pass over the data, so it is skipped if no pixel can have been lost.
        elif corrections.causes or corrections.dark or corrections.flat:
            lost = checks.count_unmeasured(self.values[on_detector])
        if not lost:
            return 0.0, notes
        causes = "; ".join(sorted(corrections.causes)) or "no value in the dark or flat"
        return lost / seen, [f"Left out {lost:,} of {seen:,} pixels: {causes}.", *notes]


def read_window(
    data: Source,
    corrections: Corrections,
    window: Window,
    layout: Layout,
    settings: DetectorSettings,
    expected: Expected,
    watcher: Watcher | None,
) -> Reading:
    """Read and clean the window about the beam, masking the faults that its pixels show.

    Search for the beam again after each fault is masked, since the fault may have been taken for
    it.
    """
    dtype, faults, watcher = working_type(data.dtype), list[str](), watcher or Watcher()
    is_volume = expected.kind == "pattern" and layout.pattern_ndim == 3  # measured slice by slice
    is_scan = expected.raster and data.ndim == 3 and not layout.colour
    while True:
        source, brightest = cleaned(data, corrections, dtype), BrightestValues()
        watched, reader, sample = cleaned(data, corrections, dtype, brightest.add), None, None
        _require_room(source, window, settings, expected, is_scan)
        if is_scan:
            watcher.turn_to("finding the beam")
            some = np.linspace(0, data.shape[0] - 1, sample_shape(window.shape)[0]).round()
            searched = followed(taken(source, 0, some.astype(int).tolist()), watcher)
            placed = place_window(searched, window, layout, settings, expected)
            reader = FrameReader(source, placed.window)
            watcher.turn_to("reading the frames")
            sample = Sample.of(reader, replace(reader, source=followed(watched, watcher)))
            values = sample.values
        else:
            placed = place_window(source, window, layout, settings, expected)
            values = placed.window.read(watched)
        if (corrections.amplitudes or max(window.bins) > 1) and _out_of_range(values):
            dtype = np.float64
            continue
        ndim, sampled = 2 if is_volume else layout.pattern_ndim, sample.numbers if sample else None
        search = FaultSearch(data, corrections, placed.window, values, expected, ndim, sampled)
        if len(faults) == _MOST_FAULTS or not (mended := search.mended(brightest)):
            break
        corrections, warning = mended
        faults.append(warning)
        del values, search, sample  # make room for the next reading
    if reader and values.shape == reader.shape:  # a small scan need not be read again
        reader = FrameReader.of(values)
    return Reading(values, placed, corrections, faults, reader, sample)


def _require_room(
    source: Source, window: Window, settings: DetectorSettings, expected: Expected, is_scan: bool
) -> None:
    """Refuse to read a window that would not fit in memory. A scan needs only its sample."""
    what = f"Reading {source.name} ({shape_text(window.shape)})"
    remedy = "Read less of it with --crop, --bin or --frames."
    if is_scan:
        sample = math.prod(sample_shape(window.shape)) * source.dtype.itemsize
        needed = sample + FrameReader(source, window).block_memory
    else:
        needed = window.memory(source)
        if expected.kind == "stack" and (settings.max_memory or 0) > PROCESS:
            # Reading, and building the operator, must not pass a limit that will refuse the fit.
            needed = max(needed, MASKS.size(window.shape[source.colour :]))
    require_memory(needed, what, remedy, settings.max_memory)


def _out_of_range(squares: Array) -> bool:
    """Say whether squared amplitudes or binned pixels have left single precision's range."""
    return squares.dtype == np.float32 and not 1e-20 < np.fmax.reduce(squares, axis=None) < 1e36
