"""Damps the field's barely lit pixels, where least squares would magnify the noise."""

from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array
from prcli.operators.abilities import Divisible, coverage
from prcli.operators.frames import DARK, FrameOperator
from prcli.problem.problem import Problem

_DIM = 0.05  # a pixel with this fraction of the typical lighting is never damped, and counts fully
_UNDAMPED_SNR = 16  # the ratio of signal power to noise power that a dim pixel needs to be undamped
_ENOUGH_MEASUREMENTS = 5.0  # to determine a pixel of the field; with half as many, any value fits


@dataclass(frozen=True, eq=False)
class Damping:
    """Weights that shrink the barely lit pixels of a field, or its frequencies behind filters.

    Least squares divides each pixel by its lighting, the diagonal of AᴴA. The weights give the
    field that dividing by the larger of the lighting and a floor would have given.
    """

    operator: Divisible
    lighting: Array
    # The damping factors: 1, or the lighting divided by the floor where it is below that.
    weights: Array
    importance: Array  # from 0 to 1: the weight of each pixel in the field's estimated error

    @classmethod
    def of(cls, problem: Problem, residual: float) -> "Damping | None":
        """Return the damping that suits a fit with this residual, or None if no pixel needs any."""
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
        floor = max(min(_UNDAMPED_SNR * noise / problem.field_power, dim), 1e-30)
        if settled is None and not np.any((lighting > 0) & (lighting < floor)):
            return None
        importance = np.minimum(lighting / dim, 1) * (1 if settled is None else settled**2)
        return cls(operator, lighting, np.minimum(lighting / floor, 1), importance)

    @property
    def count(self) -> int:
        """The number of pixels that are lit, but have under half the full weight in the error."""
        return int(np.count_nonzero((self.lighting > 0) & (self.importance < 0.5)))

    @property
    def variance_left(self) -> float:
        """The fraction of the field's noise variance that remains after weighting by importance."""
        lit = self.lighting > DARK * self.lighting.max()
        variances = 1 / self.lighting[lit].astype(float)
        return float(np.sum(variances * self.importance[lit] ** 2) / variances.sum())


def settled_share(counts: Array) -> Array:
    """Return how well each pixel is determined, from 0 to 1, given its count of measurements."""
    return np.asarray(2 * counts / min(_ENOUGH_MEASUREMENTS, 0.9 * float(counts.max())) - 1).clip(
        0, 1
    )
