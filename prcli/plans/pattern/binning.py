"""A heavily oversampled pattern is searched on a binned copy, whose field is a part of its own."""

import math
from dataclasses import dataclass, replace

import numpy as np

from prcli.arrays import Array, Shape
from prcli.fourier import centring_shift
from prcli.operators.pattern import SinglePattern
from prcli.problem.pattern import Pattern
from prcli.problem.problem import Problem

_WORTHWHILE = 1 << 16  # pixels
_ROOM = 2.0  # the copy's field, over the autocorrelation's width
_SMALLEST, _LEAST_BIN = 64, 1.5  # pixels along an axis
_COVERED = 0.9  # the share of a bin that must be measured


@dataclass(frozen=True, eq=False)
class BinnedCopy:
    """`box` indexes the part of the whole field that the copy's field is."""

    whole: Problem
    problem: Problem
    box: tuple[Array, ...]

    @classmethod
    def of(cls, pattern: Pattern) -> "BinnedCopy | None":
        """Bin in steps, since gaps and noise widen the autocorrelation less after each."""
        if pattern.amplitudes.size < _WORTHWHILE or not pattern.looks_oversampled:
            return None
        copy, latest = None, pattern
        while (shape := _enough(latest)) != latest.amplitudes.shape:
            copy = cls._with_shape(pattern, shape)
            latest = Pattern(copy.problem)
        return copy

    @classmethod
    def _with_shape(cls, pattern: Pattern, shape: Shape) -> "BinnedCopy":
        whole, support = pattern.problem, pattern.problem.constraints.support
        lengths = whole.operator.field_shape
        rolls = (0,) * len(shape) if support is None else centring_shift(support)
        sides = zip(shape, lengths, rolls, strict=True)
        box = np.ix_(*((np.arange(m) - m // 2 + n // 2 - roll) % n for m, n, roll in sides))
        operator = SinglePattern(shape)
        constraints = replace(whole.constraints, support=None if support is None else support[box])
        confined = operator if support is None else operator.restricted(support[box])
        prepared = confined.prepared(whole.operator.dtype, whole.operator.threads)
        problem = Problem.of(prepared, _binned(pattern, shape)[None], constraints)
        return cls(whole, replace(problem, max_memory=whole.max_memory), box)

    def enlarged(self, field: Array) -> Array:
        larger = self.whole.new_field()
        larger[self.box] = field * self.problem.field_unit
        return larger

    def cropped(self, field: Array) -> Array:
        if self.whole.constraints.support is None:
            field = np.roll(field, centring_shift(field), tuple(range(field.ndim)))
        return np.asarray(field[self.box] / self.problem.field_unit)


def _enough(pattern: Pattern) -> Shape:
    """Return a shape with ample room for the object, or the pattern's own if that is near it."""
    from scipy.fft import next_fast_len

    support = pattern.problem.constraints.support
    if support is None:
        widths = np.ptp(np.nonzero(pattern.first_support), axis=1) + 1
    else:
        centred = np.roll(support, centring_shift(support), tuple(range(support.ndim)))
        widths = 2 * (np.ptp(np.nonzero(centred), axis=1) + 1)
    wanted = (next_fast_len(max(math.ceil(_ROOM * width), _SMALLEST), True) for width in widths)
    pairs = zip(wanted, pattern.amplitudes.shape, strict=True)
    return tuple(m if _LEAST_BIN * m <= n else n for m, n in pairs)


def _binned(pattern: Pattern, shape: Shape) -> Array:
    """Sum the intensities in bins of any width, of which the first is centred on the beam."""
    data, lengths = pattern.natural(pattern.problem.data), pattern.amplitudes.shape
    sums, cover = np.where(pattern.measured, data, 0).astype(float), pattern.measured.astype(float)
    sums *= abs(sums)
    for axis, (m, n, centre) in enumerate(zip(shape, lengths, pattern.centre, strict=True)):
        sums, cover = (_summed(each, axis, m, centre) for each in (sums, cover))
        cover *= m / n
    sums = np.divide(sums, cover, out=np.full_like(sums, np.nan), where=cover >= _COVERED)
    for axis, (m, n) in enumerate(zip(shape, lengths, strict=True)):
        # A bin's mean exceeds the value at its middle by this much, which would fill the fringes.
        curvature = np.roll(sums, 1, axis) - 2 * sums + np.roll(sums, -1, axis)
        sums -= np.nan_to_num(curvature) / 24 * (m < n)
    return np.asarray(sums)


def _summed(values: Array, axis: int, count: int, centre: float) -> Array:
    length = values.shape[axis]
    width = length / count
    middles = np.arange(count) * width + centre
    apart = abs((np.arange(length) - middles[:, None] + length / 2) % length - length / 2)
    shares = np.clip((width + 1) / 2 - apart, 0, 1)
    return np.moveaxis(np.tensordot(shares, values, (1, axis)), 0, axis)
