"""The beam as the mean frame shows it, and the first probes that follow from that."""

import numpy as np

from prcli.arrays import Array
from prcli.fourier import centroid
from prcli.scan.problem.faulty_pixels import neighbours
from prcli.scan.problem.problem import ScanProblem

_CORE = 0.9  # the share of the light that sets the beam's radius


class Beam:
    """A `defocus` is wavelength * distance / field pixel**2, along the frame's first axis."""

    def __init__(self, problem: ScanProblem) -> None:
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
        inside = np.cumsum(light.ravel()[order]) <= _CORE * light.sum()
        self.radius = max(float(self._frequencies.ravel()[order][inside.sum()]), 1 / shape[0])

    @property
    def widest(self) -> float:
        """The defocus at which the probe is somewhat wider than its window."""
        return 0.65 * self._problem.shape[0] / self.radius

    def step(self, defocus: float) -> float:
        """Return how far apart two defoci near this one may be, if a fit from one is to succeed."""
        return max(0.6 / self.radius**2, 0.12 * abs(defocus))

    def probe(self, defocus: float) -> Array:
        """Return one mode that gives the mean frame where the field is empty."""
        if not self._problem.far_field:
            return self._problem.from_detector(self._amplitude)[None]
        wave = self._amplitude * np.exp(-1j * np.pi * defocus * self._frequencies**2)
        return np.fft.fftshift(self._problem.from_detector(wave))[None]


def _filled(picture: Array, known: Array) -> Array:
    """Grow the known pixels into the others."""
    picture = np.where(known, picture, 0)
    while not known.all():
        count = neighbours(known).sum(axis=0)
        picture = np.where(known, picture, neighbours(picture).sum(axis=0) / np.maximum(count, 1))
        known = known | (count > 0)
    return picture
