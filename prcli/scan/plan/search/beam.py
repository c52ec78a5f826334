"""Makes first guesses of the probe from the mean frame."""

import numpy as np

from prcli.arrays import Array
from prcli.fourier import centroid
from prcli.scan.problem.faulty_pixels import neighbours
from prcli.scan.problem.problem import ScanProblem

_ENCLOSED_LIGHT = 0.9  # the beam's radius encloses this fraction of the mean frame's intensity
# The widest probe that is tried has this radius, in windows. It is more than a half because
# scattered light makes the beam's radius seem larger than it is.
_WIDEST_RADIUS = 0.65
# A fit reaches the probe from a defocus that is off by the larger of these two amounts.
_DEFOCUS_PHASE = 0.6  # the error of the phase at the beam's rim, in units of pi
_DEFOCUS_FRACTION = 0.12  # the relative error of the defocus


class Beam:
    """The beam's amplitude and radius on the detector, from which defocused probes are made.

    `radius` is in cycles a field pixel. A `defocus` is wavelength * distance / field pixel**2, with
    the pixel's size along the frame's first axis.
    """

    def __init__(self, problem: ScanProblem) -> None:
        """Take the amplitude from the mean frame, and find the radius that holds most light."""
        self._problem, shape = problem, problem.shape
        self._amplitude = np.sqrt(_filled(problem.mean_frame, problem.counts > 0))
        light = self._amplitude**2
        offsets = [
            (np.arange(n) - at + n / 2) % n - n / 2
            for n, at in zip(shape, centroid(light), strict=True)
        ]
        # Detector pixels are square, so the field's are not unless the frames are.
        self._frequencies = np.hypot(offsets[0][:, None], offsets[1]) / shape[0]
        order = np.argsort(self._frequencies, axis=None)
        inside = np.cumsum(light.ravel()[order]) <= _ENCLOSED_LIGHT * light.sum()
        self.radius = max(float(self._frequencies.ravel()[order][inside.sum()]), 1 / shape[0])

    @property
    def widest(self) -> float:
        """The largest defocus worth trying, where the probe is somewhat wider than its window."""
        return _WIDEST_RADIUS * self._problem.shape[0] / self.radius

    def step(self, defocus: float) -> float:
        """Return by how much a guess near this defocus may be wrong, and a fit still succeed."""
        return max(_DEFOCUS_PHASE / self.radius**2, _DEFOCUS_FRACTION * abs(defocus))

    def probe(self, defocus: float) -> Array:
        """Return a one-mode probe with this defocus that gives the mean frame without a sample.

        In the near field, it is the mean frame propagated back, and the defocus is ignored.
        """
        if not self._problem.far_field:
            return self._problem.from_detector(self._amplitude)[None]
        wave = self._amplitude * np.exp(-1j * np.pi * defocus * self._frequencies**2)
        return np.fft.fftshift(self._problem.from_detector(wave))[None]


def _filled(picture: Array, known: Array) -> Array:
    """Fill the pixels that are not `known` with the mean of their neighbours, from the rim in."""
    picture = np.where(known, picture, 0)
    while not known.all():
        count = neighbours(known).sum(axis=0)
        picture = np.where(known, picture, neighbours(picture).sum(axis=0) / np.maximum(count, 1))
        known = known | (count > 0)
    return picture
