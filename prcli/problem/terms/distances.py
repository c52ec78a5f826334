"""Near-field distances that are not quite as stated."""

from typing import Self, cast

import numpy as np

from prcli.arrays import Array
from prcli.operators.abilities import Masked, Propagating, is_hologram
from prcli.operators.base import Operator
from prcli.problem.problem import Problem
from prcli.problem.terms.base import GeometricTerm, Report

_MOST_SEPARATE = 8  # distances that are fitted one by one; each costs a propagation in every pass


class Distances(GeometricTerm):
    """Relative errors of the propagation distances.

    Behind masks, each distinct distance has a value of its own, if there are only a few. Without
    masks one value scales them all, since moving all planes alike would only defocus the field.
    """

    name = "distances"

    @classmethod
    def size(cls, problem: Problem) -> int:
        """Count the distances that are fitted separately: 1 for a common factor, 0 for no term.

        A hologram has the term only if the user asks for it or an earlier calibration holds it.
        """
        if not isinstance(problem.operator, Propagating):
            return 0
        different = np.unique(problem.operator.distances)
        if isinstance(problem.operator, Masked) and different.any():
            return len(different) if len(different) <= _MOST_SEPARATE else 1
        wishes = problem.calibration  # one plane fits any distance: see prcli.plans.hologram
        wanted = cls.name in (*wishes.asked, *wishes.held) and is_hologram(problem.operator)
        return int(len(different) > 1 or wanted)

    @classmethod
    def unit(cls, problem: Problem) -> float:
        """Return the relative change of distance that alters the finest detail's phase by 1 rad."""
        operator = cast(Propagating, problem.operator)
        lag = abs(operator.space.phase_lag().real).max() * abs(operator.distances).max()
        return 1 / max(float(lag), 1.0)

    @property
    def _stated(self) -> Array:
        """Each frame's distance as the user gave it, in metres."""
        return cast(Propagating, self.problem.operator).distances

    @property
    def _factors(self) -> Array:
        """Each frame's fitted distance over its stated one."""
        unit = self.cache.get("unit") or self.cache.setdefault("unit", self.unit(self.problem))
        places = np.unique(self._stated, return_inverse=True)[1] % self.values.size
        return np.asarray(1 + unit * self.values[places])

    def moved(self, operator: Operator) -> Operator:
        """Return the operator that propagates over the fitted distances."""
        return cast(Propagating, operator).at_distances(self._stated * self._factors)

    def report(self) -> Report:
        """Return each frame's fitted and stated distance, in metres."""
        return {"metres": (self._stated * self._factors).tolist(), "stated": self._stated.tolist()}

    @classmethod
    def restored(cls, problem: Problem, report: Report) -> Self:
        """Rebuild the term from a report. Distances that it lacks get its mean relative error."""
        pairs = zip(report["stated"], report["metres"], strict=True)
        known = {stated: fitted / stated - 1 for stated, fitted in pairs if stated}
        mean, size = float(np.mean([*known.values()])), cls.size(problem)
        different = np.unique(cast(Propagating, problem.operator).distances).tolist()
        shares = [known.get(each, mean) for each in different] if size > 1 else [mean]
        return cls(problem, np.divide(shares, cls.unit(problem)))

    def describe(self) -> str:
        """Return a phrase that lists the distinct fitted distances in millimetres."""
        fitted = dict.fromkeys(f"{1000 * metres:.5g}" for metres in self.report()["metres"])
        return f"distance{'s' if len(fitted) > 1 else ''} {', '.join(fitted)} mm"
