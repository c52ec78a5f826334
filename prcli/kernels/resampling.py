"""The frame engine's counterpart for a detector whose pixels are not on the DFT's grid."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape, real_type
from prcli.kernels.engine import Sums, Visit

_TILE = 1 << 15  # values, few enough for single precision to sum
_THREADED = 1 << 18


class ResamplingEngine:
    """Propagates to detector pixels at arbitrary points, by a non-uniform FFT.

    `points` holds, for each axis, where each pixel lies: in the far field its frequency, and in the
    near field its position, both in periods of the grid. The sums are divided by `norm`.
    """

    scale = 1.0

    def __init__(
        self,
        shape: Shape,
        points: Sequence[Array],
        norm: float,
        near: bool,
        dtype: Any,
        threads: int,
    ) -> None:
        angles = [2 * np.pi * axis.ravel() for axis in points]
        self._object, self._wave = np.zeros(shape, dtype), np.zeros(angles[0].size, dtype)
        self._near, self._threads = near, threads
        # FINUFFT counts from the middle of the grid. A field counts from its first pixel.
        middle = (
            0 if near else sum(angle * (n // 2) for angle, n in zip(angles, shape, strict=True))
        )
        self._ramp = np.asarray(np.exp(-1j * middle) / norm, dtype)
        self._places = _grid_places(shape, points) if near else None
        self._points = [
            ((at + np.pi) % (2 * np.pi) - np.pi).astype(real_type(dtype)) for at in angles
        ]

    @functools.cached_property
    def _forward(self) -> Any:
        """The plan from the grid to the detector's points: a non-uniform FFT of type 2."""
        return self._plan(2, 1 if self._near else -1)

    @functools.cached_property
    def _adjoint(self) -> Any:
        """The plan from the detector's points to the grid: a non-uniform FFT of type 1."""
        return self._plan(1, -1 if self._near else 1)

    def _plan(self, kind: int, sign: int) -> Any:
        """Make a FINUFFT plan of this type and sign of exponent, for the detector's points."""
        import finufft

        shape, dtype = self._object.shape, self._object.dtype
        plan = finufft.Plan(
            kind,
            shape,
            # The rounding of the points themselves grows with the grid.
            eps=float(np.finfo(dtype).eps) * max(2 * max(shape), 64),
            isign=sign,
            dtype=dtype.name,
            modeord=int(self._near),
            nthreads=self._threads if math.prod(shape) > _THREADED else 1,
            upsampfac=2.0,
        )
        plan.setpts(*self._points)
        return plan

    def at_object(self, visit: Visit, *, receive: bool, send: bool) -> Sums:
        """Apply `visit` to the wave at the object. All transforms happen in `at_detector`."""
        return _tiled(visit, self._object.reshape(-1))

    def at_detector(
        self,
        visit: Visit,
        *,
        receive: bool = True,
        send: bool = True,
        response: Array | None = None,
    ) -> Sums:
        """Propagate to the detector (`receive`), apply `visit`, and apply the adjoint (`send`).

        In the near field, `response` is the propagator's transfer function, in DFT order.
        """
        if receive:
            modes = self._object
            if response is not None:
                modes = np.fft.fftn(modes, norm="ortho") * response
            if self._places is None:
                self._forward.execute(modes, self._wave)
            else:
                np.fft.ifftn(modes, norm="forward").take(self._places, out=self._wave)
            self._wave *= self._ramp
        sums = _tiled(visit, self._wave)
        if send:
            if self._places is None:
                self._adjoint.execute(self._wave * self._ramp.conj(), self._object)
            else:
                self._object.fill(0)
                self._object.put(self._places, self._wave * self._ramp.conj())
                np.fft.fftn(self._object, out=self._object)
            if response is not None:
                np.fft.ifftn(self._object * response.conj(), norm="ortho", out=self._object)
        return sums


def _grid_places(shape: Shape, points: Sequence[Array]) -> Array | None:
    """Return the points' flat indices if they are distinct pixels of the grid, or else None.

    An ordinary FFT is enough for such points.
    """
    pixels = np.array([axis.ravel() * n for axis, n in zip(points, shape, strict=True)])
    if abs(pixels - pixels.round()).max() > 1e-9:
        return None
    places = np.ravel_multi_index(tuple(pixels.round().astype(int)), shape, mode="wrap")
    return places if np.bincount(places).max() == 1 else None


def _tiled(visit: Visit, values: Array) -> Sums:
    """Apply `visit` to a flat array a tile at a time, and return its total sums."""
    parts = (
        slice(first, min(first + _TILE, values.size)) for first in range(0, values.size, _TILE)
    )
    return tuple(map(sum, zip(*filter(None, (visit(values[at], at) for at in parts)), strict=True)))
