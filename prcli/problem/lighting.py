"""Pixels that are barely lit. Least squares divides by their light, and so magnifies the noise."""

from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array
from prcli.operators.abilities import Divisible, coverage
from prcli.operators.frames import DARK, FrameOperator
from prcli.problem.problem import Problem

_DIM = 0.05  # of the typical lighting: anything brighter is never damped, and counts in full
_NOISE_BOUND = 16  # the field's power over the noise's, which a pixel needs to stay undamped
_AMPLE = 5.0  # measurements for a pixel; with half as many, any value of it fits


@dataclass(frozen=True, eq=False)
class Damping:
    """Gives the field that dividing by at least a floor would have given."""

    operator: Divisible
    lighting: Array
    weights: Array  # 1, or the lighting over the floor
    importance: Array  # the weight of each value in an error

    @classmethod
    def of(cls, problem: Problem, residual: float) -> "Damping | None":
        operator = problem.operator
        if not isinstance(operator, Divisible) or operator.traits.needs_support:
            return None
        if problem.constraints.sparsity or not problem.is_determined:
            return None
        lighting, settled = operator.lighting(problem.constraints.real), None
        if (counts := coverage(operator)) is not None:
            assert isinstance(operator, FrameOperator)
            counts = operator.to_unknown(counts.astype(lighting.dtype), np.zeros_like(lighting))
            lighting = lighting * (counts / counts.max())
            settled = settled_share(counts)
        noise = problem.overfit * residual**2 * problem.energy / problem.count
        dim = _DIM * float(np.vdot(lighting, lighting) / lighting.sum())
        floor = max(min(_NOISE_BOUND * noise / problem.field_power, dim), 1e-30)
        if settled is None and not np.any((lighting > 0) & (lighting < floor)):
            return None
        importance = np.minimum(lighting / dim, 1) * (1 if settled is None else settled**2)
        return cls(operator, lighting, np.minimum(lighting / floor, 1), importance)

    @property
    def count(self) -> int:
        """How many values are lit, but count less than half."""
        return int(np.count_nonzero((self.lighting > 0) & (self.importance < 0.5)))

    @property
    def variance_left(self) -> float:
        """The share of the noise's variance that counts."""
        lit = self.lighting > DARK * self.lighting.max()
        variances = 1 / self.lighting[lit].astype(float)
        return float(np.sum(variances * self.importance[lit] ** 2) / variances.sum())


def settled_share(counts: Array) -> Array:
    """Say how far so many measurements fix a pixel, from 0 to 1."""
    return np.asarray(2 * counts / min(_AMPLE, 0.9 * float(counts.max())) - 1).clip(0, 1)
