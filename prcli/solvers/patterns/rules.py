"""The ways in which `auto` starts on a pattern. No one of them suits every object."""

from dataclasses import dataclass, replace
from typing import Any

from prcli.solvers.prior import Prior
from prcli.solvers.projections import HybridInputOutput, Projections, RelaxedReflections


@dataclass(frozen=True)
class Rule:
    """`reach` scales the autocorrelation into a first support; None takes the best start's."""

    solver: type[Projections]
    threshold: float
    reach: float | None
    flat: bool = True  # start from one phase, and search among phases within ±90° of it
    real: bool = False  # try a nonnegative field, if the pattern is centrosymmetric
    by_area: bool = False  # shrink to the area of the best start so far

    def options(self, passes: int, area: float, fixed: bool) -> Any:
        return self.solver.Options(
            shrinkwrap="off" if fixed else "area" if self.by_area else "threshold",
            threshold=self.threshold,
            area=area,
            first_blur=3.0 if self.reach else 2.0,
            ramp=max(passes * 5 // 6, 1),
            beta=0.9 if self.solver is HybridInputOutput else 0.95,
        )

    def prior(self, given: Prior, centrosymmetric: bool) -> Prior:
        """Return what the search assumes. Only realness outlasts it."""
        real = given.real or (self.real and centrosymmetric)
        return replace(given, real=real, nonnegative=given.nonnegative or self.flat)


_HIO, _RAAR = HybridInputOutput, RelaxedReflections

FIRST_ROUND = (
    Rule(_HIO, 0.12, 0.6, real=True),
    Rule(_RAAR, 0.2, 0.6, real=True),
    Rule(_HIO, 0.07, 0.65),
    Rule(_HIO, 0.17, 0.7, flat=False),
)
LATER_ROUNDS = (
    (
        Rule(_HIO, 0.1, None, real=True),
        Rule(_HIO, 0.1, None, flat=False, by_area=True),
        Rule(_HIO, 0.2, 0.55),
        Rule(_HIO, 0.05, 0.6, real=True),
    ),
    (
        Rule(_HIO, 0.05, None),
        Rule(_RAAR, 0.1, 0.7, real=True, by_area=True),
        Rule(_HIO, 0.15, 0.5, real=True),
        Rule(_HIO, 0.1, 1.0, flat=False),
    ),
)


def rules_of_round(number: int) -> tuple[Rule, ...]:
    return LATER_ROUNDS[(number - 1) % len(LATER_ROUNDS)] if number else FIRST_ROUND
