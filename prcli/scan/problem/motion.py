"""The shapes that a drift of the beam, and a fly scan's travel, may take."""

import numpy as np

from prcli.arrays import Array, squared

_DEGREE = 4  # of the polynomial in time that a drift follows
_VISIBLE = 0.03  # the least part of a drift that no curvature of the field's phase can imitate
_REACH = 4  # steps before and after a frame that give the path's direction there


class Drifts:
    """The tilts of the probe that vary smoothly with time, and that the frames can show.

    Tilts that equal H @ position, for a symmetric matrix H, give exactly the frames of a field
    whose phase has the curvature H. A solver steps only across that gauge, which spares it a long,
    flat valley. Afterwards `curvature_for` finds the H with which the tilts depend on time alone.
    A drift that the gauge imitates wholly, as along the slow axis of a plain raster, is left out.
    """

    def __init__(self, times: Array, positions: Array) -> None:
        times = 2 * (times - times.min()) / max(np.ptp(times), 1) - 1
        lines = np.polynomial.legendre.legvander(times, min(_DEGREE, len(times) - 1))
        smooth = np.kron(np.linalg.qr(lines)[0][:, 1:], np.eye(2))
        y, x = (positions - positions.mean(axis=0)).T
        gauge = np.array([[y, 0 * y], [0 * x, x], [x, y]]).T.reshape(-1, 3)
        imitated = np.linalg.lstsq(gauge, smooth, rcond=1e-6)[0]
        basis, parts, mixing = np.linalg.svd(smooth - gauge @ imitated, full_matrices=False)
        kept = parts > _VISIBLE
        self._basis, self._curvatures = basis[:, kept], imitated @ mixing[kept].T / parts[kept]
        bends = np.column_stack([y**2 / 2, x**2 / 2, x * y]) @ self._curvatures
        # The field's phase, in radians rms, that errors of 1 along the visible tilts would bend.
        self.leverage = float(np.sqrt(bends.var(axis=0).sum()))

    @property
    def count(self) -> int:
        return int(self._basis.shape[1])

    def projected(self, tilts: Array) -> Array:
        return np.asarray(self._basis @ (tilts.ravel() @ self._basis)).reshape(tilts.shape)

    def curvature_for(self, tilts: Array) -> Array:
        """Return the H for which projected tilts plus H @ position depend on time alone."""
        down, across, mixed = self._curvatures @ (tilts.ravel() @ self._basis)
        return np.array([[down, mixed], [mixed, across]])


def path_steps(positions: Array) -> Array:
    """Return how far the stage goes from each frame to the next, along the line that it is on.

    Each is the principal axis of the steps nearby, with their median length along it. So neither
    a turn at the end of a line nor the way back to its start counts. The sign means nothing.
    """
    steps = np.diff(positions, axis=0)
    width = min(2 * _REACH, len(steps))
    nearby = np.lib.stride_tricks.sliding_window_view(steps @ [1, 1j], width)
    nearby = nearby[(np.arange(len(positions)) - _REACH).clip(0, len(nearby) - 1)]
    usual = np.median(squared(nearby), axis=1, keepdims=True)
    doubled = np.where(squared(nearby) <= 4 * usual, nearby**2, 0).sum(axis=1)
    axes = np.exp(0.5j * np.angle(doubled))
    along = axes * np.median(abs((nearby * axes[:, None].conj()).real), axis=1)
    return np.column_stack([along.real, along.imag])
