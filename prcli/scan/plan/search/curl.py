"""Finds the scan's rotation from the beam's deflection, which works even with the probe in focus.

A far-field frame's centre of mass follows the gradient of the field's phase, and a gradient has no
curl. So the right axes are those along which the centres of mass have the least curl. This is the
usual calibration of differential phase contrast in electron microscopy.
"""

import numpy as np

from prcli.arrays import Array
from prcli.fourier import centroid
from prcli.scan.problem.nearby import nearest_positions
from prcli.scan.problem.problem import ScanProblem


class Deflections:
    """The frames' centres of mass, in cycles a pixel, grouped by neighbouring scan positions."""

    def __init__(self, problem: ScanProblem, positions: Array) -> None:
        """Compute each frame's centre of mass, relative to the mean frame's, and its neighbours."""
        light = np.nan_to_num(problem.amplitudes(slice(None)) ** 2)
        centres = []
        for axis, middle in enumerate(centroid(problem.mean_frame)):
            size, profiles = problem.shape[axis], light.sum(axis=2 - axis, dtype=float)
            frequencies = ((np.arange(size) - middle) / size + 0.5) % 1 - 0.5
            centres.append(profiles @ frequencies / np.maximum(profiles.sum(axis=1), 1e-30))
        _, self._nearest = nearest_positions(positions)
        self._centres = np.column_stack(centres)[self._nearest]

    def curl(self, positions: Array) -> float:
        """Return the squared curl of the centres of mass, over all their squared derivatives.

        The derivatives are fitted in each neighbourhood, with the frames taken to lie at
        `positions`.
        """
        steps = positions[self._nearest] - positions[self._nearest].mean(axis=1, keepdims=True)
        slopes = np.linalg.pinv(steps) @ self._centres
        return float(
            np.sum((slopes[:, 0, 1] - slopes[:, 1, 0]) ** 2) / (np.sum(slopes**2) + 1e-300)
        )
