"""Looks for faults in the window that was read, and returns corrections that mask them."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from prcli.arrays import Array
from prcli.detector.cleaning import Corrections, cleaned, working_type
from prcli.detector.faults.patches import FEWEST_ZEROS, zero_patches
from prcli.detector.faults.plateau import BrightestValues, is_like_saturation
from prcli.detector.faults.spots import hot_spots
from prcli.detector.layout import Expected
from prcli.detector.scans.sample import SEARCHED_FRAMES
from prcli.detector.window import Window
from prcli.files.source import Source


@dataclass(frozen=True, eq=False)
class FaultSearch:
    """Searches one window of the data for hot spots, saturation and patches of zeros."""

    data: Source
    corrections: Corrections
    window: Window
    values: Array
    expected: Expected
    ndim: int  # of one image of the detector
    sampled: Array | None = None  # the numbers of the frames in `values`, if those are not all

    def mended(self, brightest: BrightestValues) -> tuple[Corrections, str] | None:
        """Return corrections that also mask the first fault found, and a warning; or else None."""
        name = self.data.name
        if (spots := self._spots()) is not None:
            place = ",".join(map(str, np.argwhere(self._on_detector(spots))[0]))
            return self._masked(spots, "a hot spot"), (
                f"{name} has a spot at {place} that is too sharp to be diffraction. It was left "
                "out as a cluster of hot pixels. To decide that yourself, give --bad-pixels."
            )
        if (level := self._plateau(brightest)) is not None:
            return replace(self.corrections, plateau=level), (
                f"The values of {name} pile up from {level:.10g}, as a saturated detector's do. "
                "They were left out. To set the level yourself, give --saturation."
            )
        if (patches := self._patches()) is not None:
            return self._masked(patches, "a patch of zeros"), (
                f"{np.count_nonzero(patches):,} pixels of {name} are always zero amid bright ones, "
                "as behind a beamstop or in a gap. They were left out. To decide that yourself, "
                "give --bad-pixels."
            )
        return None

    def _plateau(self, brightest: BrightestValues) -> float | None:
        """Return the level at which the values saturate, unless one is known or none shows."""
        if self.corrections.saturation is not None or self.corrections.plateau is not None:
            return None
        how = self.expected.far_field, self.data.dtype.kind in "iu"
        return brightest.plateau(lambda level: is_like_saturation(self._stored, level, *how))

    def _spots(self) -> Array | None:
        """Return a mask of the hot spots of a single 2-D pattern, or None if there are none.

        A stack is not searched, since its hot pixels stand out in the residual of the fit.
        """
        if self.expected.kind != "pattern" or self.ndim != 2 or self.corrections.has_given_mask:
            return None
        spots = hot_spots(np.fmin.reduce(self._stored))
        return spots if spots.any() else None

    def _patches(self) -> Array | None:
        """Return a mask of beamstops and gaps that hold zeros, or None if there are none."""
        if self.expected.kind == "vector" or self.ndim > 2 or self.corrections.has_given_mask:
            return None
        if self._is_altered and np.count_nonzero(self._read_again([0]) == 0) < FEWEST_ZEROS:
            return None
        images = self._stored
        if self.corrections.amplitudes:
            images = images.astype(float) * np.abs(images)
        return zero_patches(images, self.expected.far_field)

    @property
    def _is_altered(self) -> bool:
        """Whether corrections or binning have changed the values from those that were stored."""
        return self.corrections.changes_values or max(self.window.bins) > 1

    @functools.cached_property
    def _stored(self) -> Array:
        """The window's frames as stored. If they must be read again, only the brightest are."""
        images = self.values.reshape(-1, *self.values.shape[-self.ndim :])
        if not self._is_altered:
            return images
        peaks = np.nan_to_num(np.fmax.reduce(images.reshape(len(images), -1), axis=1))
        return self._read_again(sorted(np.argsort(peaks)[-SEARCHED_FRAMES:].tolist()))

    def _read_again(self, numbers: list[int]) -> Array:
        """Read some frames of the window again, masked but neither corrected nor binned."""
        plain = Corrections(self.corrections.masks, saturation=self.corrections.saturation)
        source = cleaned(self.data, plain, working_type(self.data.dtype))
        leading = self.window.shape[: -self.ndim]
        numbers = numbers if self.sampled is None else self.sampled[numbers].tolist()
        windows = (self.window.image(np.unravel_index(number, leading)) for number in numbers)
        return np.stack([each.read(source).reshape(each.shape[-self.ndim :]) for each in windows])

    def _on_detector(self, found: Array) -> Array:
        """Convert a mask of the window's pixels into a mask of the whole detector."""
        shape = self.data.shape[-self.ndim :]
        pixels = np.argwhere(found) + self.window.starts[-self.ndim :]
        mask = np.zeros(shape, bool)
        mask[tuple((pixels % shape).T)] = True
        return mask

    def _masked(self, found: Array, cause: str) -> Corrections:
        """Return the corrections with these pixels of the window masked too, for this cause."""
        return self.corrections.masking(cause, self._on_detector(found), self.data.shape)
