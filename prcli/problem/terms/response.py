"""The phase that each level of a modulator really gives."""

from dataclasses import dataclass, field, replace
from typing import Self, cast

import numpy as np
from numpy.polynomial import legendre

from prcli.arrays import Array
from prcli.operators.abilities import Masked
from prcli.problem.problem import Problem
from prcli.problem.terms.base import Pullback, Report
from prcli.problem.terms.phases import PhaseEffect, has_modulator

_DEGREE = 7  # of the polynomial from level to phase
_STEPS = 1 << 16  # levels that the look-up table tells apart, as for a 16-bit modulator
_REPORTED = 33  # points of the response curve in the result
_LEAST_SHOWN_BOW = 0.01  # turns; a smaller nonlinearity is not mentioned


@dataclass(frozen=True, eq=False)
class Response(PhaseEffect):
    """The modulator's phase error, as a Legendre series in the level, in radians.

    The series has no constant, since a global phase changes nothing.
    """

    name = "response"
    frames: slice = field(default_factory=lambda: slice(None))  # the frames that `apply` acts on

    @classmethod
    def size(cls, problem: Problem) -> int:
        """Count the coefficients: one fewer than the masks have levels, up to `_DEGREE`."""
        if not has_modulator(problem):
            return 0
        masks = cast(Masked, problem.operator).masks
        some = masks[
            np.unravel_index(np.arange(0, masks.size, (masks.size // 4096) | 1), masks.shape)
        ]
        levels = np.unique(np.round(np.angle(some[some != 0]) / (2 * np.pi), 3) % 1)
        return min(max(len(levels) - 1, 0), _DEGREE)

    @property
    def _span(self) -> tuple[float, float]:
        """The lowest and the highest nominal phase in the masks, in turns."""
        if "span" not in self.cache:
            self.cache["span"] = float(self.turns.min()), float(self.turns.max())
        return cast(tuple[float, float], self.cache["span"])

    def _basis(self, places: Array) -> Array:
        """Evaluate the Legendre polynomials at places from 0 (lowest level) to 1 (highest)."""
        return legendre.legvander(2 * places - 1, self.values.size)[:, 1:]

    def _table(self) -> tuple[Array, Array]:
        """Return a look-up table of the polynomials by level, and each mask value's row in it."""
        if "table" not in self.cache:
            low, high = self._span
            steps = np.rint((self.turns - low) * ((_STEPS - 1) / (high - low))).astype(np.uint16)
            occurs = np.zeros(_STEPS, bool)
            occurs[steps] = True
            rows = (np.cumsum(occurs) - 1).astype(np.uint16)
            self.cache["table"] = self._basis(np.flatnonzero(occurs) / (_STEPS - 1)), rows[steps]
        return cast(tuple[Array, Array], self.cache["table"])

    def on_frames(self, frames: slice) -> Self:
        """Return the term that applies the phase error only to these frames' masks."""
        return replace(self, frames=frames)

    def apply(self, given: Array) -> tuple[Array, Pullback]:
        """Add its level's phase error to each mask value's phase, and also return the pullback."""
        basis, rows = self._table()
        rows = rows[self.frames]

        def pullback(slope: Array) -> tuple[Array, Array]:
            """Pass a gradient on to the phases, and project it onto the Legendre polynomials."""
            return slope, np.bincount(rows.ravel(), slope.ravel(), len(basis)) @ basis

        return given + (basis @ self.values).astype(given.dtype).take(rows), pullback

    def report(self) -> Report:
        """Return the curve of actual against nominal phase in turns, and its depth (mean slope)."""
        levels = np.linspace(*self._span, _REPORTED)
        phases = levels + self._basis(np.linspace(0, 1, _REPORTED)) @ self.values / (2 * np.pi)
        depth = float((phases[-1] - phases[0]) / (levels[-1] - levels[0]))
        curve = {"levels": levels.tolist(), "phases": phases.tolist()}
        return {"depth": depth, **curve, "first_level": self.variant}

    @classmethod
    def restored(cls, problem: Problem, report: Report) -> Self:
        """Rebuild the term by fitting a reported response curve over these masks' levels."""
        term = cls(problem, np.zeros(_DEGREE), report["first_level"])
        errors = 2 * np.pi * np.subtract(report["phases"], report["levels"])
        curve = legendre.Legendre.fit(report["levels"], errors, _DEGREE)
        levels = np.linspace(*term._span, _REPORTED).clip(*curve.domain)
        basis = term._basis(np.linspace(0, 1, _REPORTED))
        return replace(term, values=np.linalg.lstsq(basis, curve(levels))[0])

    def describe(self) -> str:
        """Return a phrase that gives the phase depth, and any departure from a linear response."""
        report = self.report()
        line = np.linspace(report["phases"][0], report["phases"][-1], _REPORTED)
        bow = abs(report["phases"] - line).max()
        curved = f", nonlinear by up to {bow:.2f} of a turn" if bow >= _LEAST_SHOWN_BOW else ""
        return f"phase depth {report['depth']:.2f} of a turn{curved}"
