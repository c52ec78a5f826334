"""What a run hands to the verdict."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

from prcli.arrays import Array, distance
from prcli.operators.abilities import visible
from prcli.problem.lighting import Damping
from prcli.problem.noise import Noise
from prcli.problem.prediction import corrected, with_values
from prcli.problem.problem import Problem
from prcli.problem.terms.base import Term
from prcli.solvers.task import Fit

EXACT = 1e-4  # a residual below which there is no noise worth modelling
CLOSE = 0.01  # no false minimum of a random problem with measurements to spare fits this well


@dataclass(frozen=True, eq=False)
class Solution:
    """The best fit, and the problem that it fits: the given one, less any faults found in it."""

    problem: Problem
    fit: Fit
    others: tuple[Fit, ...] = ()  # from independent starts
    hot: Array | None = None  # arranged marks of the pixels left out
    terms: tuple[Term, ...] = ()  # by which the problem has been corrected
    noise: Noise | None = None  # set once the fit is at the likelihood's optimum
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    plain: "Solution | None" = None  # the one without the regulariser, if the data gave one
    rival: Array | None = None  # the field of another model, which the data do not rule out
    stated_residual: float | None = None  # the least before calibration, if that changed the fit

    def with_terms(self, given: Problem, terms: Sequence[Term], fit: Fit) -> "Solution":
        """Adopt a fit that was made along with these terms, and correct the problem by them."""
        terms = with_values(terms, fit.extras["terms"]) if fit.extras else tuple(terms)
        problem = corrected(self.kept(given), terms, fit.field)
        fit = replace(fit, residual=problem.residual(fit.field), extras={})
        return replace(self, problem=problem, fit=fit, terms=terms)

    @property
    def leans_on_field(self) -> bool:
        """Whether the corrected data hold some of the field's own prediction."""
        return not all(term.removable for term in self.terms)

    @functools.cached_property
    def damping(self) -> Damping | None:
        return Damping.of(self.problem, self.fit.residual)

    def damped(self, field: Array) -> Array:
        if self.damping:
            field = self.damping.operator.weighted(field, self.damping.weights)
            self.problem.constraints.project(field)
        return self.problem.operator.within_aperture(field)

    def faded(self, field: Array) -> Array:
        """Weigh each value as it counts in an error: for little, if it is barely lit."""
        damping = self.damping
        return damping.operator.weighted(field, damping.importance) if damping else field

    def counted(self, field: Array) -> Array:
        """Return a field as it counts in an error: faded, and without any unseen margin."""
        return visible(self.problem.operator, self.faded(field))

    def distance(self, field: Array, reference: Array) -> float:
        return distance(self.counted(field), self.counted(reference))

    def kept(self, given: Problem) -> Problem:
        """Return the problem as it was given, less the hot pixels."""
        return given if self.hot is None else given.without(self.hot)
