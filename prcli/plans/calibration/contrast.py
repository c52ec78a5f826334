"""Detects a fault that the field has absorbed, even where the misfit is no more than noise.

A true field is independent of the random masks, so its speckles keep their contrast if it is
shifted against them. A background, a blur or a ghost lowers the contrast of the data. A field that
is fitted to such data reproduces the low contrast only while it is not shifted.
"""

import math

import numpy as np

from prcli.arrays import Array, participation
from prcli.plans.calibration.estimate import last_frames
from prcli.problem.problem import Problem

_SHIFT = 5  # pixels by which the field is moved: more than a mask's cell, less than its features
_CHANCE = 1.2  # over the square root of the number of speckles, this is 4 standard deviations
_OF_SPECKLE = 1 / 2  # the participation ratio of exponentially distributed intensities


def lost_contrast(problem: Problem, field: Array) -> float:
    """Return how much speckle contrast the fitted field lacks, or 0 if that is not significant.

    The measure is the `_evenness` of its predicted frames, minus that of a shifted copy of the
    field.
    """
    if not problem.is_generic:
        return 0.0
    few = last_frames(problem)
    # A pixel that only some frames lack may be saturated; omitting it would lower the contrast.
    operator, measured = few.operator, np.broadcast_to(problem.measured.any(axis=0), few.data.shape)
    moved = np.roll(field, [_SHIFT % n or 1 for n in field.shape], range(field.ndim))
    own = _evenness(operator.moduli(field), measured)
    moduli = operator.moduli(moved)
    other = _evenness(moduli, measured)
    oversampled = operator.traits.diagonal_in and few.count > operator.frames * field.size
    speckles = operator.frames * field.size if oversampled else few.count
    distinct = speckles * (1 - operator.redundancy)  # a repeated mask repeats its speckles
    # Where a few speckles hold much of the light, as behind binary masks, fewer of them count.
    distinct *= min(participation(moduli[measured] ** 2) / _OF_SPECKLE, 1)
    return own - other if (own - other) * math.sqrt(distinct) > _CHANCE else 0.0


def _evenness(moduli: Array, measured: Array) -> float:
    """Return the squared mean amplitude over the mean intensity, averaged over the frames.

    It is π/4 for fully developed speckle, and 1 for frames without contrast.
    """
    moduli, counts = moduli * measured, measured.sum(axis=1)
    sums, squares = (np.sum(each, axis=1, dtype=float) for each in (moduli, moduli**2))
    return float(np.sum(sums**2 / np.maximum(squares, 1e-30)) / max(counts.sum(), 1))
