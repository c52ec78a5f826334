"""The base of the terms that act on the phase which a modulator was told to show."""

from typing import cast

import numpy as np

from prcli.arrays import Array
from prcli.operators.abilities import Masked
from prcli.problem.problem import Problem
from prcli.problem.terms.base import Effect, Stage

_ROUNDING = 1e-5  # turns; keeps rounding from wrapping the first level round to the last


def has_modulator(problem: Problem) -> bool:
    """Say whether the masks may have been shown on a modulator, so that its terms apply.

    A matrix that was not given as phases is taken to have been measured instead.
    """
    operator = problem.operator
    if not isinstance(operator, Masked) or operator.traits.needs_support:
        return False
    return operator.turns is not None or operator.traits.diagonal_in == "pixels"


class PhaseEffect(Effect):
    """A term that changes the phase of the masks.

    Complex masks do not say where the modulator's phase wraps. `variant` is the phase of its first
    level, in turns: 0 or -0.5.
    """

    stage = Stage.PHASE

    @classmethod
    def variants(cls, problem: Problem) -> tuple[float, ...]:
        """Offer 0 and -0.5 turns for the first level's phase, unless the masks came as phases."""
        return (0.0, -0.5) if cast(Masked, problem.operator).turns is None else (0.0,)

    @property
    def turns(self) -> Array:
        """The nominal phase of each mask value, in turns."""
        if "turns" not in self.cache:
            operator = cast(Masked, self.problem.operator)
            turns, masks = operator.turns, operator.masks
            if turns is None:
                first = self.variant - _ROUNDING
                turns = (np.angle(masks) / (2 * np.pi) - first) % 1 + first
            self.cache["turns"] = turns.reshape(masks.shape).astype(masks.real.dtype)
        return np.asarray(self.cache["turns"])
