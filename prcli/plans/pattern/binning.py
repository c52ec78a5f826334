"""Bins a heavily oversampled pattern, so that the search for its field runs on a small array.

Binning the pattern corresponds to cropping the empty space around the object.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from prcli.arrays import Array, Shape
from prcli.fourier import centring_shift
from prcli.operators.pattern import SinglePattern
from prcli.problem.pattern import Pattern
from prcli.problem.problem import Problem

_FEWEST_PIXELS_TO_BIN = 1 << 16  # a smaller pattern is searched quickly as it is
_FIELD_OVER_AUTOCORRELATION = 2.0  # the width of the copy's field, over the autocorrelation's
_SHORTEST_AXIS = 64  # no axis is binned to fewer pixels
_NARROWEST_BIN = 1.5  # pixels; narrower bins would blur the pattern and save little
_LEAST_MEASURED_FRACTION = 0.9  # a bin of which less was measured counts as unmeasured


@dataclass(frozen=True, eq=False)
class BinnedCopy:
    """The `problem` of a binned pattern, whose field is the part `box` of the `whole` field."""

    whole: Problem
    problem: Problem
    box: tuple[Array, ...]

    @classmethod
    def of(cls, pattern: Pattern) -> "BinnedCopy | None":
        """Return a binned copy of the pattern, or None if it is too small or too coarse to bin.

        The shape is found in steps: gaps and noise make the autocorrelation look too wide, and do
        so less after each binning.
        """
        if pattern.amplitudes.size < _FEWEST_PIXELS_TO_BIN or not pattern.looks_oversampled:
            return None
        copy, latest = None, pattern
        while (shape := _sufficient_shape(latest)) != latest.amplitudes.shape:
            copy = cls._with_shape(pattern, shape)
            latest = Pattern(copy.problem)
        return copy

    @classmethod
    def _with_shape(cls, pattern: Pattern, shape: Shape) -> "BinnedCopy":
        """Return the copy binned to `shape`, with its field centred on any given support."""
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
        """Pad a field of the binned problem with zeros, to the whole problem's shape and units."""
        larger = self.whole.new_field()
        larger[self.box] = field * self.problem.field_unit
        return larger

    def cropped(self, field: Array) -> Array:
        """Crop a field of the whole problem about its object, in the binned problem's units."""
        if self.whole.constraints.support is None:
            field = np.roll(field, centring_shift(field), tuple(range(field.ndim)))
        return np.asarray(field[self.box] / self.problem.field_unit)


def _sufficient_shape(pattern: Pattern) -> Shape:
    """Return the smallest binned shape that still oversamples the object's pattern amply.

    An axis that this would barely shorten keeps its length.
    """
    from scipy.fft import next_fast_len

    support = pattern.problem.constraints.support
    if support is None:
        widths = np.ptp(np.nonzero(pattern.first_support), axis=1) + 1
    else:
        centred = np.roll(support, centring_shift(support), tuple(range(support.ndim)))
        widths = 2 * (np.ptp(np.nonzero(centred), axis=1) + 1)
    lengths = (math.ceil(_FIELD_OVER_AUTOCORRELATION * width) for width in widths)
    wanted = (next_fast_len(max(length, _SHORTEST_AXIS), True) for length in lengths)
    pairs = zip(wanted, pattern.amplitudes.shape, strict=True)
    return tuple(m if _NARROWEST_BIN * m <= n else n for m, n in pairs)


def _binned(pattern: Pattern, shape: Shape) -> Array:
    """Return the intensities summed into bins that give `shape`; NaN where too little is measured.

    Bins may be a fractional number of pixels wide. The first is centred on zero frequency.
    """
    data, lengths = pattern.natural(pattern.problem.data), pattern.amplitudes.shape
    sums, cover = np.where(pattern.measured, data, 0).astype(float), pattern.measured.astype(float)
    sums *= abs(sums)
    for axis, (m, n, centre) in enumerate(zip(shape, lengths, pattern.centre, strict=True)):
        sums, cover = (_binned_along(each, axis, m, centre) for each in (sums, cover))
        cover *= m / n
    sums = np.divide(
        sums, cover, out=np.full_like(sums, np.nan), where=cover >= _LEAST_MEASURED_FRACTION
    )
    for axis, (m, n) in enumerate(zip(shape, lengths, strict=True)):
        # A bin's mean exceeds the value at its middle by 1/24 of the second difference.
        # Left in, that would lower the contrast of the fringes.
        curvature = np.roll(sums, 1, axis) - 2 * sums + np.roll(sums, -1, axis)
        sums -= np.nan_to_num(curvature) / 24 * (m < n)
    return np.asarray(sums)


def _binned_along(values: Array, axis: int, count: int, centre: float) -> Array:
    """Sum one periodic axis into `count` equal bins, of which the first is centred on `centre`.

    A pixel that straddles two bins is shared between them in proportion.
    """
    length = values.shape[axis]
    width = length / count
    middles = np.arange(count) * width + centre
    apart = abs((np.arange(length) - middles[:, None] + length / 2) % length - length / 2)
    shares = np.clip((width + 1) / 2 - apart, 0, 1)
    return np.moveaxis(np.tensordot(shares, values, (1, axis)), 0, axis)
