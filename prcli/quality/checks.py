"""A verdict is a list of named checks. The first that fails decides it."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from prcli.arrays import Array
from prcli.problem.noise import Noise
from prcli.result import FAILED, RECOVERED, UNCERTAIN
from prcli.solvers.task import AS_GIVEN, NON_FINITE, Fit


class Check(NamedTuple):
    """A statistic and its limit; and the reason and the verdict, should it not pass."""

    code: str
    value: float
    limit: float
    passed: bool
    reason: str
    verdict: str

    def summary(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("code", "value", "limit", "passed")}


def at_most(code: str, value: float, limit: float, reason: str, verdict: str = UNCERTAIN) -> Check:
    return Check(code, float(value), float(limit), bool(value <= limit), reason, verdict)


def at_least(code: str, value: float, limit: float, reason: str, verdict: str = UNCERTAIN) -> Check:
    return Check(code, float(value), float(limit), bool(value >= limit), reason, verdict)


def percent(share: float) -> str:
    """Write a relative error to two digits."""
    return f"{float(f'{100 * share:.2g}'):g}%"


def stopped_short(fit: Fit, reached: float) -> str:
    """No reason quotes the run's own residual, which terms, damping and channels each change."""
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
    reason = "The iteration overflowed; try a smaller step or --method auto."
    return at_most("overflows", fit.stop == NON_FINITE, 0, reason, FAILED)


@dataclass(frozen=True, eq=False)
class Judgement:
    verdict: str
    reason: str
    checks: tuple[Check, ...] = ()
    estimated_error: float | None = None
    deviation: Array | None = None  # of each pixel, in the problem's units
    noise: Noise | None = None
    suspect_residual: float | None = None  # the least reached, if the data may have been misread
    stated_residual: float | None = None  # the same without the terms of the instrument
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)
    arrays: dict[str, Array] = dataclasses.field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, checks: Iterable[Check]) -> "Judgement":
        """Make the checks one by one, as far as the first that fails: later ones cost more."""
        made: tuple[Check, ...] = ()
        for check in checks:
            made += (check,)
            if not check.passed:
                return cls(check.verdict, check.reason, made)
        return cls(RECOVERED, "", made)

    @property
    def failed_check(self) -> str | None:
        """The code of the check that decided, if one failed."""
        return next((check.code for check in reversed(self.checks) if not check.passed), None)

    def overruled(self, check: Check) -> "Judgement":
        """Let a check that has failed decide, after the others."""
        checks = (*self.checks, check)
        return Judgement(check.verdict, check.reason, checks, noise=self.noise, facts=self.facts)

    def with_clause(self, clause: str) -> "Judgement":
        return replace(self, reason=f"{self.reason.removesuffix('.')}{clause}.")
