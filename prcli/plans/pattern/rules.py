"""The schedule of starts for one pattern: the algorithm, first support and threshold of each.

No one start suits every object. A wide first support is sure to hold the object, but it also holds
many wrong fields, and gaps and noise make the autocorrelation look wider than it is. So one start
of each round begins on a tight support, and lets it grow. Likewise a low shrinkwrap threshold keeps
an object's faint parts, while a high one forces a strongly phased object to become compact.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.problem.constraints import Constraints
from prcli.problem.pattern import Pattern
from prcli.solvers.projections.methods import WIDE_SUPPORT, HybridInputOutput, RelaxedReflections
from prcli.solvers.projections.shrinkwrap import FIRST_BLUR, ShrinkwrapOptions
from prcli.solvers.projections.starts import curved, flat, speckled

# A fraction of the autocorrelation's width that is a little less than the object's own, a half.
_TIGHT_SUPPORT = 0.42
# Shrinkwrap's thresholds, as fractions of the peak: its default, and one that cuts harder.
_LOW_THRESHOLD, _HIGH_THRESHOLD = ShrinkwrapOptions.threshold, 0.22
# Later rounds vary each width and threshold at random by up to this factor, either way.
# Otherwise two starts could agree only because they shared a support that is wrong.
_VARIATION = 1.15  # small enough that a tight support stays under a half, and a wide one over it


@dataclass(frozen=True)
class StartRule:
    """How one start is made, and how its support shrinks."""

    solver: type[HybridInputOutput] | type[RelaxedReflections]
    fill: Callable[[Pattern, Array, np.random.Generator], Array]  # makes the first field
    # The first support, as a fraction of the autocorrelation's width. None takes the best start's.
    width: float | None
    # Shrinkwrap's threshold. None shrinks the support to the area of the best start's instead.
    threshold: float | None
    real: bool = False  # constrain the field to be real, if the pattern is centrosymmetric
    first_blur: float = FIRST_BLUR

    def options(self, passes: int, area: float, fixed: bool) -> Any:
        """Return the solver's settings: shrink for 3/4 of the passes, then average the rest.

        `area` is the fraction of the array that the best start fills. `fixed` turns shrinkwrap off.
        """
        return self.solver.Options(
            shrinkwrap="off" if fixed else "threshold" if self.threshold else "area",
            threshold=self.threshold or 1.0,
            area=area,
            first_blur=self.first_blur if self.width else 2.0,
            ramp=max(passes * 3 // 4, 1),
            average_after=passes * 3 // 4,
        )

    def constraints(self, given: Constraints, centrosymmetric: bool) -> Constraints:
        """Return the user's constraints with those that this start assumes while it searches.

        A flat start keeps its real part nonnegative, so that its phases stay within half a turn.
        Of these assumptions, only a real field is kept after the search.
        """
        real = given.real or (self.real and centrosymmetric)
        return replace(given, real=real, nonnegative=given.nonnegative or self.fill is flat)


FIRST_ROUND = (
    StartRule(HybridInputOutput, flat, WIDE_SUPPORT, _LOW_THRESHOLD, real=True),
    StartRule(RelaxedReflections, flat, WIDE_SUPPORT, _HIGH_THRESHOLD, real=True),
    StartRule(HybridInputOutput, flat, _TIGHT_SUPPORT, _LOW_THRESHOLD, first_blur=1.0),
    StartRule(HybridInputOutput, speckled, WIDE_SUPPORT, _HIGH_THRESHOLD),
)


def later_round(number: int, rng: np.random.Generator) -> tuple[StartRule, ...]:
    """Return the rules of a round after the first, which is round 0.

    Two starts build on the best one so far: one begins on its support, and one shrinks to its area.
    The other two begin afresh, on a tight and on a wide support. All but the tight start take the
    three kinds of first field in turn.
    """
    fills = (flat, speckled, curved)
    on_best, to_area, afresh = (fills[(place + 1 - number) % len(fills)] for place in range(3))
    widths = [WIDE_SUPPORT, _TIGHT_SUPPORT, WIDE_SUPPORT]
    wide, tight, also_wide = _varied(widths, rng)
    low, high = _varied([_LOW_THRESHOLD, _HIGH_THRESHOLD], rng)
    between = rng.uniform(_LOW_THRESHOLD, _HIGH_THRESHOLD)
    by_area = RelaxedReflections if to_area is flat else HybridInputOutput
    return (
        StartRule(HybridInputOutput, on_best, None, low, real=on_best is flat),
        StartRule(by_area, to_area, wide, None, real=to_area is flat),
        StartRule(HybridInputOutput, flat, tight, between, first_blur=1.0),
        StartRule(HybridInputOutput, afresh, also_wide, high, real=afresh is flat),
    )


def _varied(values: list[float], rng: np.random.Generator) -> list[float]:
    """Multiply each value by a random factor between 1 / _VARIATION and _VARIATION."""
    return [float(value * _VARIATION ** rng.uniform(-1, 1)) for value in values]
