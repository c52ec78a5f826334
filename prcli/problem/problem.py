"""The problem as the solvers see it: an operator, constraints, and data scaled to about 1."""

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

_MARGIN = 0.15  # the fraction by which the measurements must outnumber the unknowns
_AMPLE_SPARE = 30_000  # measurements beyond the unknowns, from which chance plays no part in a fit


@dataclass(frozen=True, eq=False)
class Problem:
    """An operator, its measured data and the constraints on the field.

    `data` holds sign(I) * sqrt(abs(I)) for each intensity I, one row a frame, in the order that the
    operator reads fastest ("arranged"). See prcli.kernels.detector. An amplitude of 1 here is
    `unit` in the user's data.
    """

    operator: Operator
    data: Array
    constraints: Constraints
    unit: float = 1.0
    max_memory: int | None = None  # the user's limit on a method's bytes
    terms: tuple["Term", ...] = ()  # to be fitted along with the field, from these values
    calibration: Calibration = EXPOSURES_ONLY
    origin_is_open: bool = False  # whether zero frequency is only assumed to be in the corner
    equal_phases: Array | None = None  # labels in the data's shape: see --equal-phases
    # How many fitted values of calibration terms have been used to correct the data.
    fitted: int = 0
    # The regulariser is not counted in `unknowns`, `spare` or `is_determined`.
    regulariser: "Regulariser | None" = None

    @classmethod
    def of(
        cls, operator: Operator, intensities: Array, constraints: Constraints | None = None
    ) -> "Problem":
        """Build the problem from intensities (NaN if unmeasured, zero frequency in the corner).

        The operator must be `prepared`. The data are scaled so that their mean is about 1.
        """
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
        """The factor that converts the solvers' field to the user's units."""
        return self.unit / self.operator.scale

    @functools.cached_property
    def _totals(self) -> Array:
        """Two rows: each frame's number of measured pixels, and its sum of squared amplitudes."""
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
        """The number of measured pixels in all frames."""
        return int(self.counts.sum())

    @functools.cached_property
    def energy(self) -> float:
        """The sum of all squared amplitudes. It has a tiny floor, so it is safe to divide by."""
        return max(float(self.energies.sum()), 1e-30)

    @functools.cached_property
    def scatter(self) -> Array:
        """Each frame's sum of squared deviations of its amplitudes from their mean."""
        sums = np.array([np.maximum(frame, 0).sum(dtype=float) for frame in self.data])
        return np.asarray(self.energies - sums**2 / np.maximum(self.counts, 1))

    @property
    def measured(self) -> Array:
        """Marks the pixels of `data` that hold a measurement."""
        return np.asarray(self.data > MEASURED_ABOVE)

    @property
    def amplitudes(self) -> Array:
        """The measured amplitudes in the layout of `data`, with zero where nothing was measured."""
        return np.asarray(np.maximum(self.data, 0))

    @property
    def field_power(self) -> float:
        """The mean squared modulus of a field that would give the data's total intensity."""
        operator = self.operator
        energy = self.energy * operator.sampling[0] / self.count
        return energy / (operator.mean_weight * operator.field_size)

    @functools.cached_property
    def unlit(self) -> int:
        """The number of the field's pixels, inside the support, that no measurement depends on."""
        operator, support = self.operator, self.constraints.support
        outside = 0 if support is None else support.size - int(np.count_nonzero(support))
        return max(operator.unlit(self.constraints.real) - outside - operator.shut_out, 0)

    @property
    def _undetermined_pixels(self) -> int:
        """The number of pixels to take off the unknowns because the camera nearly misses them.

        Such a pixel can absorb only the few measurements that it gets.
        """
        if (counts := coverage(self.operator)) is None:
            return 0
        lacking = (1 - counts / (1 if self.constraints.real else 2)).clip(0)
        return int(lacking[self.operator.inverse_weights(False) > 0].sum())

    @functools.cached_property
    def unknowns(self) -> int:
        """The number of real values that the fit is free to choose, with those of the terms."""
        constraints = self.constraints
        pixels = (
            self.operator.field_size
            if constraints.support is None
            else int(constraints.support.sum())
        )
        free = pixels - self.unlit - self.operator.shut_out - self._undetermined_pixels
        free = round(free * self.operator.seen_share(constraints.real))
        values = min(free, constraints.sparsity or pixels)
        of_terms = self.fitted + sum(term.unknowns for term in self.terms)
        return (values if constraints.real else 2 * values - 1) + of_terms

    @property
    def spare(self) -> int:
        """The number of independent measurements less the number of unknowns."""
        mirrored = (
            self.constraints.real and self.operator.traits.far_field and self.operator.is_real
        )
        return self.count // (2 if mirrored else 1) - self.unknowns

    @property
    def overfit(self) -> float:
        """The noise's variance over the mean squared misfit of a best fit: m / (m - unknowns).

        The misfit is the smaller of the two, because the fit absorbs part of the noise.
        """
        return 1 + self.unknowns / max(self.spare, 1)

    @property
    def needed(self) -> float:
        """The fewest measurements with which a good fit is evidence for the field."""
        return (1 + _MARGIN) * self.unknowns + 6

    @property
    def is_determined(self) -> bool:
        """Whether there are enough measurements for a fit to mean anything."""
        return self.spare + self.unknowns >= self.needed

    @property
    def is_generic(self) -> bool:
        """Whether the measurements are random enough that their number shows uniqueness.

        That holds for random masks, filters and matrices, but not for a defocus stack.
        """
        if not self.operator.redundancy:
            return True
        return (1 - self.operator.redundancy) * (self.spare + self.unknowns) >= self.needed

    @property
    def is_lopsided(self) -> bool:
        """Whether a few strong measurements dominate the residual, so a wrong field can fit."""
        evenness = self.operator.evenness if isinstance(self.operator, Divisible) else 1
        return evenness * self.count < (1 + _MARGIN) * self.unknowns

    @property
    def is_ample(self) -> bool:
        """Whether the measurements are random, and so many that chance plays no part in a fit.

        A descent then converges at a steady rate, and no false minimum fits to the photon noise.
        """
        plain = not self.constraints.sparsity and coverage(self.operator) is None
        return self.spare > _AMPLE_SPARE and plain and self.is_generic and not self.is_lopsided

    def relative(self, misfit: float) -> float:
        """Convert a sum of squared amplitude misfits to a residual, relative to the data's norm."""
        return math.sqrt(misfit / self.energy)

    def unexplained(self, residual: float) -> float:
        """Return the fraction of the amplitudes' variance left by a best fit with this residual.

        It is corrected for the part of the noise that the fit has absorbed.
        """
        return self.overfit * self.variation_left(residual)

    def variation_left(self, residual: float) -> float:
        """Return the fraction of the amplitudes' variance left by a prediction with this residual.

        Unlike `unexplained`, it makes no correction for overfitting.
        """
        return residual**2 * self.energy / max(float(self.scatter.sum()), 1e-30)

    def misfits(self, field: Array) -> Array:
        """Return the sums of `amplitude_misfit` for each frame; column 0 is the squared misfit."""
        return self.operator.sweep(field, self.data, amplitude_misfit)

    def residual(self, field: Array) -> float:
        """Return the norm of a field's amplitude misfit, relative to that of the amplitudes."""
        return self.relative(float(self.misfits(field)[:, 0].sum()))

    def new_field(self) -> Array:
        """Return a field of zeros, of the operator's shape and type."""
        return np.zeros(self.operator.field_shape, self.operator.dtype)

    def without(self, pixels: Array) -> "Problem":
        """Return the problem with the marked pixels treated as unmeasured."""
        return replace(self, data=np.where(pixels, UNMEASURED, self.data))
