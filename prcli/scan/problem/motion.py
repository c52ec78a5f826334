"""Models of a drift of the beam's direction, and of the stage's path in a fly scan."""

import numpy as np

from prcli.arrays import Array, squared

_DRIFT_DEGREE = 4  # a drift is a polynomial of this degree in time
# A drift is fitted only if this fraction of it differs from any curvature of the field's phase.
_LEAST_OBSERVABLE = 0.03
_STEPS_EACH_SIDE = 4  # the path's direction at a frame is taken from this many steps on either side


class Drifts:
    """A basis for the probe's tilts that vary smoothly with time and that the frames can show.

    Tilts that equal H @ position, for a symmetric matrix H, give exactly the frames of a field
    whose phase has the curvature H. The basis is orthogonal to that gauge freedom, which spares a
    solver a long, flat valley. Afterwards `curvature_for` finds the H with which the tilts depend
    on time alone. A drift that the gauge imitates wholly, as along the slow axis of a plain raster,
    is left out.
    """

    def __init__(self, times: Array, positions: Array) -> None:
        """Build the basis from polynomials in time, by projecting out the gauge freedom."""
        times = 2 * (times - times.min()) / max(np.ptp(times), 1) - 1
        lines = np.polynomial.legendre.legvander(times, min(_DRIFT_DEGREE, len(times) - 1))
        smooth = np.kron(np.linalg.qr(lines)[0][:, 1:], np.eye(2))
        y, x = (positions - positions.mean(axis=0)).T
        gauge = np.array([[y, 0 * y], [0 * x, x], [x, y]]).T.reshape(-1, 3)
        imitated = np.linalg.lstsq(gauge, smooth, rcond=1e-6)[0]
        basis, parts, mixing = np.linalg.svd(smooth - gauge @ imitated, full_matrices=False)
        kept = parts > _LEAST_OBSERVABLE
        self._basis, self._curvatures = basis[:, kept], imitated @ mixing[kept].T / parts[kept]
        bends = np.column_stack([y**2 / 2, x**2 / 2, x * y]) @ self._curvatures
        # The rms error of the field's phase, in radians, if each coefficient has an error of 1.
        self.leverage = float(np.sqrt(bends.var(axis=0).sum()))

    @property
    def count(self) -> int:
        """The number of basis vectors, which is the number of unknowns of a drift."""
        return int(self._basis.shape[1])

    def projected(self, tilts: Array) -> Array:
        """Project the frames' tilts, of shape (frames, 2), onto the basis of smooth drifts."""
        return np.asarray(self._basis @ (tilts.ravel() @ self._basis)).reshape(tilts.shape)

    def curvature_for(self, tilts: Array) -> Array:
        """Return the 2x2 matrix H for which projected tilts + H @ position depend on time alone."""
        down, across, mixed = self._curvatures @ (tilts.ravel() @ self._basis)
        return np.array([[down, mixed], [mixed, across]])


def path_steps(positions: Array) -> Array:
    """Return the stage's step at each frame, as a (row, column) vector along its line of travel.

    The direction is the principal axis of the nearby steps, and the length is their median along
    it. So neither a turn at the end of a line nor the flyback counts. The sign is arbitrary.
    """
    steps = np.diff(positions, axis=0)
    width = min(2 * _STEPS_EACH_SIDE, len(steps))
    nearby = np.lib.stride_tricks.sliding_window_view(steps @ [1, 1j], width)
    nearby = nearby[(np.arange(len(positions)) - _STEPS_EACH_SIDE).clip(0, len(nearby) - 1)]
    usual = np.median(squared(nearby), axis=1, keepdims=True)
    doubled = np.where(squared(nearby) <= 4 * usual, nearby**2, 0).sum(axis=1)
    axes = np.exp(0.5j * np.angle(doubled))
    along = axes * np.median(abs((nearby * axes[:, None].conj()).real), axis=1)
    return np.column_stack([along.real, along.imag])
