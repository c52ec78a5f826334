"""The outcome of a plan, which the verdict then judges."""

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
# With random measurements to spare, no false minimum or wrong convention has a residual this low.
CLOSE = 0.01
# The unexplained variance below which a fit has found the field; a false minimum leaves about 0.6.
CREDIBLE = 0.35
# A correction or a restart has clearly helped if it lowers the residual to this fraction.
IMPROVED = 0.9


@dataclass(frozen=True, eq=False)
class Solution:
    """The best fit, and the problem that it fits: the given one, corrected for the faults found."""

    problem: Problem
    fit: Fit
    others: tuple[Fit, ...] = ()  # from independent starts
    hot: Array | None = None  # True at the hot pixels, in the layout of the problem's data
    terms: tuple[Term, ...] = ()  # by which the problem has been corrected
    noise: Noise | None = None  # set once the fit is at the likelihood's optimum
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    plain: "Solution | None" = None  # the one without the regulariser, if the data gave one
    rival: Array | None = None  # the field of another model, which the data do not rule out
    stated_residual: float | None = None  # before calibration, if that changed the fit

    def with_terms(self, given: Problem, terms: Sequence[Term], fit: Fit) -> "Solution":
        """Return the solution for a joint fit of the field and these terms.

        The terms take their fitted values from `fit`, and the problem is corrected by them.
        """
        terms = with_values(terms, fit.extras["terms"]) if fit.extras else tuple(terms)
        problem = corrected(self.kept(given), terms, fit.field)
        fit = replace(fit, residual=problem.residual(fit.field), extras={})
        return replace(self, problem=problem, fit=fit, terms=terms)

    @property
    def leans_on_field(self) -> bool:
        """Whether correcting the data needed the field's own prediction, as undoing a blur does."""
        return not all(term.removable for term in self.terms)

    @functools.cached_property
    def damping(self) -> Damping | None:
        """The weights that suppress noise in barely lit pixels, or None if there are none."""
        return Damping.of(self.problem, self.fit.residual)

    def damped(self, field: Array) -> Array:
        """Return the field with barely lit values damped and nothing outside the aperture."""
        if self.damping:
            field = self.damping.operator.weighted(field, self.damping.weights)
            self.problem.constraints.project(field)
        return self.problem.operator.within_aperture(field)

    def faded(self, field: Array) -> Array:
        """Return the field times each value's weight in an error, which is small if barely lit."""
        damping = self.damping
        return damping.operator.weighted(field, damping.importance) if damping else field

    def counted(self, field: Array) -> Array:
        """Return the field as errors are measured: weighted by `faded`, without its padding."""
        return visible(self.problem.operator, self.faded(field))

    def distance(self, field: Array, reference: Array) -> float:
        """Return the relative distance between two fields, over their well-lit, visible part."""
        return distance(self.counted(field), self.counted(reference))

    def kept(self, given: Problem) -> Problem:
        """Return the given problem without the hot pixels, and not corrected by any term."""
        return given if self.hot is None else given.without(self.hot)
