"""The named checks that a verdict is made of. The first check that fails decides the verdict."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from prcli.arrays import Array
from prcli.problem.noise import Noise
from prcli.result import FAILED, RECOVERED, UNCERTAIN
from prcli.solvers.task import AS_GIVEN, NON_FINITE, Fit


class Check(NamedTuple):
    """One test of a field: a statistic, its limit, and whether the statistic is within it.

    `reason` and `verdict` are what the user is told if the check has not passed.
    """

    code: str
    value: float
    limit: float
    passed: bool
    reason: str
    verdict: str

    def summary(self) -> dict[str, Any]:
        """Return the check's entry in the result's JSON list `checks`."""
        return {name: getattr(self, name) for name in ("code", "value", "limit", "passed")}


def at_most(code: str, value: float, limit: float, reason: str, verdict: str = UNCERTAIN) -> Check:
    """Return a check that passes if `value` <= `limit`, and otherwise gives `verdict`."""
    return Check(code, float(value), float(limit), bool(value <= limit), reason, verdict)


def at_least(code: str, value: float, limit: float, reason: str, verdict: str = UNCERTAIN) -> Check:
    """Return a check that passes if `value` >= `limit`, and otherwise gives `verdict`."""
    return Check(code, float(value), float(limit), bool(value >= limit), reason, verdict)


def percent(share: float) -> str:
    """Format a fraction as a percentage with two significant digits: 0.1234 gives "12%"."""
    return f"{float(f'{100 * share:.2g}'):g}%"


def stopped_short(fit: Fit, reached: float) -> str:
    """Return the reason for a field that fits far worse than the residual `reached` by a refit.

    It does not quote the run's own residual, because calibration terms, damping and the joining of
    channels may each still change the value that is printed.
    """
    if fit.stop == AS_GIVEN:
        return (
            f"The field does not fit: another one reaches a residual of {reached:.2g}."
            " Check its scale and its conventions, or use --method auto."
        )
    return (
        f"The run stopped short of a fit with a residual of {reached:.2g}:"
        " use more --iterations or --method auto."
    )


def finite(fit: Fit) -> Check:
    """Return the check that fails if the solver stopped on an infinite or NaN value."""
    reason = "The iteration overflowed; try a smaller step or --method auto."
    return at_most("overflows", fit.stop == NON_FINITE, 0, reason, FAILED)


@dataclass(frozen=True, eq=False)
class Judgement:
    """A field's verdict and its reason, with the estimates that were made on the way to it."""

    verdict: str
    reason: str
    checks: tuple[Check, ...] = ()
    estimated_error: float | None = None
    deviation: Array | None = None  # each pixel's standard deviation, in the problem's units
    noise: Noise | None = None
    suspect_residual: float | None = None  # the best residual, set if the data may be misread
    stated_residual: float | None = None  # the best residual without calibration terms
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)
    arrays: dict[str, Array] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, checks: Iterable[Check]) -> "Judgement":
        """Evaluate checks in order until one fails, and return the verdict that follows.

        `checks` may be a generator, so that the costly later checks run only when they are needed.
        """
        made: tuple[Check, ...] = ()
        for check in checks:
            made += (check,)
            if not check.passed:
                return cls(check.verdict, check.reason, made)
        return cls(RECOVERED, "", made)

    @property
    def failed_check(self) -> str | None:
        """The code of the check that decided the verdict, or None if all have passed."""
        return next((check.code for check in reversed(self.checks) if not check.passed), None)

    def overruled(self, check: Check) -> "Judgement":
        """Return the judgement with this failed check appended and deciding the verdict.

        The estimated error and its map are dropped, since they no longer hold.
        """
        checks = (*self.checks, check)
        return Judgement(check.verdict, check.reason, checks, noise=self.noise, facts=self.facts)

    def with_clause(self, clause: str) -> "Judgement":
        """Return the judgement with a clause added to the last sentence of its reason."""
        return replace(self, reason=f"{self.reason.removesuffix('.')}{clause}.")
