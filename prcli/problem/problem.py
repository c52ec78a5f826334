"""A reconstruction as the solvers see it: arrays of about unit size, and nothing of the truth."""

import functools
import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from prcli.arrays import Array, real_type
from prcli.errors import InputError
from prcli.kernels.detector import (
    MEASURED_ABOVE,
    UNMEASURED,
    amplitude_misfit,
    count_and_energy,
    signed_roots,
)
from prcli.operators.abilities import Divisible, coverage
from prcli.operators.base import Operator
from prcli.problem.constraints import Constraints
from prcli.problem.terms.registry import EXPOSURES_ONLY, Calibration

if TYPE_CHECKING:
    from prcli.problem.regularisers import Regulariser
    from prcli.problem.terms.base import Term

_MARGIN = 0.15  # of the unknowns: the measurements that must be left over
_AMPLE = 30_000  # spare measurements


@dataclass(frozen=True, eq=False)
class Problem:
    """`data` are arranged signed roots of the intensities: see prcli.kernels.detector.

    An amplitude of 1 here is `unit` in the user's data.
    """

    operator: Operator
    data: Array
    constraints: Constraints
    unit: float = 1.0
    max_memory: int | None = None  # the user's limit on a method's bytes
    terms: tuple["Term", ...] = ()  # to be fitted along with the field, from these values
    calibration: Calibration = EXPOSURES_ONLY
    origin_is_open: bool = False  # whether the corner only stands in for zero frequency's place
    equal_phases: Array | None = None  # labels in the data's shape: see --equal-phases
    fitted: int = 0  # how many values of terms the data have been corrected by
    regulariser: "Regulariser | None" = None  # `unknowns` and all that follows know nothing of it

    @classmethod
    def of(
        cls, operator: Operator, intensities: Array, constraints: Constraints | None = None
    ) -> "Problem":
        """Scale intensities (NaN if unmeasured, origin in the corner) for a prepared operator."""
        data = operator.arrange(intensities, np.result_type(intensities, np.float32))
        signed_roots(data.reshape(-1), 1.0)
        count, energy = count_and_energy(data.reshape(-1))
        if not energy:
            raise InputError("No measured pixel is above zero, so there is nothing to recover.")
        unit = 2.0 ** round(math.log2(energy / count) / 2)
        np.multiply(data, 1 / unit, out=data, where=data > MEASURED_ABOVE)
        data = data.astype(real_type(operator.dtype), copy=False)
        return cls(operator, data, constraints or Constraints(), unit)

    @property
    def field_unit(self) -> float:
        """What a value of 1 in the solvers' field is in the user's."""
        return self.unit / self.operator.scale

    @functools.cached_property
    def _totals(self) -> Array:
        return np.array([count_and_energy(frame) for frame in self.data]).T

    @property
    def counts(self) -> Array:
        """Each frame's number of measured pixels."""
        return np.asarray(self._totals[0])

    @property
    def energies(self) -> Array:
        """Each frame's sum of squared amplitudes."""
        return np.asarray(self._totals[1])

    @functools.cached_property
    def count(self) -> int:
        return int(self.counts.sum())

    @functools.cached_property
    def energy(self) -> float:
        """Never zero, though the pixels that are left out may have had all the light."""
        return max(float(self.energies.sum()), 1e-30)

    @functools.cached_property
    def scatter(self) -> Array:
        """Each frame's misfit if all its amplitudes were fitted by their mean."""
        sums = np.array([np.maximum(frame, 0).sum(dtype=float) for frame in self.data])
        return np.asarray(self.energies - sums**2 / np.maximum(self.counts, 1))

    @property
    def measured(self) -> Array:
        return np.asarray(self.data > MEASURED_ABOVE)

    @property
    def amplitudes(self) -> Array:
        """The arranged amplitudes, zero where unmeasured."""
        return np.asarray(np.maximum(self.data, 0))

    @property
    def field_power(self) -> float:
        """The mean squared value of a field that has the data's energy."""
        operator = self.operator
        energy = self.energy * operator.sampling[0] / self.count
        return energy / (operator.mean_weight * operator.field_size)

    @functools.cached_property
    def unlit(self) -> int:
        """How many of the field's values inside the support no measurement depends on."""
        operator, support = self.operator, self.constraints.support
        outside = 0 if support is None else support.size - int(np.count_nonzero(support))
        return max(operator.unlit(self.constraints.real) - outside - operator.shut_out, 0)

    @property
    def _unseen(self) -> int:
        """A pixel that the camera nearly misses can absorb only the few measurements it gets."""
        if (counts := coverage(self.operator)) is None:
            return 0
        lacking = (1 - counts / (1 if self.constraints.real else 2)).clip(0)
        return int(lacking[self.operator.inverse_weights(False) > 0].sum())

    @functools.cached_property
    def unknowns(self) -> int:
        """How many real numbers the fit is free to choose."""
        constraints = self.constraints
        pixels = (
            self.operator.field_size
            if constraints.support is None
            else int(constraints.support.sum())
        )
        free = pixels - self.unlit - self.operator.shut_out - self._unseen
        free = round(free * self.operator.seen_share(constraints.real))
        values = min(free, constraints.sparsity or pixels)
        of_terms = self.fitted + sum(term.unknowns for term in self.terms)
        return (values if constraints.real else 2 * values - 1) + of_terms

    @property
    def spare(self) -> int:
        """How many more independent measurements there are than unknowns."""
        mirrored = (
            self.constraints.real and self.operator.traits.far_field and self.operator.is_real
        )
        return self.count // (2 if mirrored else 1) - self.unknowns

    @property
    def overfit(self) -> float:
        """How much larger the noise's variance is than the misfit that a best fit leaves."""
        return 1 + self.unknowns / max(self.spare, 1)

    @property
    def needed(self) -> float:
        return (1 + _MARGIN) * self.unknowns + 6

    @property
    def is_determined(self) -> bool:
        """Whether there are enough measurements for a fit to mean anything."""
        return self.spare + self.unknowns >= self.needed

    @property
    def is_generic(self) -> bool:
        """Whether the measurements are random enough that counting them settles uniqueness."""
        if not self.operator.redundancy:
            return True
        return (1 - self.operator.redundancy) * (self.spare + self.unknowns) >= self.needed

    @property
    def is_lopsided(self) -> bool:
        """Whether a few strong rows so rule the residual that a wrong field can make it small."""
        evenness = self.operator.evenness if isinstance(self.operator, Divisible) else 1
        return evenness * self.count < (1 + _MARGIN) * self.unknowns

    @property
    def is_ample(self) -> bool:
        """Whether random measurements are so many that chance plays no part.

        A descent then slows down steadily, and no false minimum fits as well as photon noise.
        """
        plain = not self.constraints.sparsity and coverage(self.operator) is None
        return self.spare > _AMPLE and plain and self.is_generic and not self.is_lopsided

    def relative(self, misfit: float) -> float:
        """Turn a sum of squared amplitude differences into a residual."""
        return math.sqrt(misfit / self.energy)

    def unexplained(self, residual: float) -> float:
        """Return the share of the data's variation that a best fit with this residual leaves."""
        return self.overfit * self.variation_left(residual)

    def variation_left(self, residual: float) -> float:
        """The same for a prediction, which has fitted none of the noise."""
        return residual**2 * self.energy / max(float(self.scatter.sum()), 1e-30)

    def misfits(self, field: Array) -> Array:
        """Return, for each frame, the two sums of amplitude_misfit."""
        return self.operator.sweep(field, self.data, amplitude_misfit)

    def residual(self, field: Array) -> float:
        return self.relative(float(self.misfits(field)[:, 0].sum()))

    def new_field(self) -> Array:
        return np.zeros(self.operator.field_shape, self.operator.dtype)

    def without(self, pixels: Array) -> "Problem":
        """Leave out the pixels that an arranged mask marks."""
        return replace(self, data=np.where(pixels, UNMEASURED, self.data))
