"""The intensities that a field and terms predict, and the gradients of a loss on them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from prcli.arrays import Array, squared
from prcli.kernels.detector import UNMEASURED
from prcli.operators.abilities import Masked
from prcli.operators.base import Operator, Respond
from prcli.operators.modulator import phasors
from prcli.problem.problem import Problem
from prcli.problem.terms.base import Effect, Geometry, Pullback, Stage, Term
from prcli.problem.terms.phases import PhaseEffect
from prcli.problem.terms.registry import TERMS, find_term

_DARK = 1e-12  # of the mean intensity: a floor that keeps roots and their slopes finite
_STEP = 2e-3  # of a geometric value, for its derivative by a finite difference


def in_order(terms: Iterable[Term]) -> tuple[Term, ...]:
    return tuple(sorted(terms, key=lambda term: TERMS.index(term.name)))


def possible_terms(problem: Problem) -> list[str]:
    return [name for name in TERMS if find_term(name).size(problem)]


def held_terms(problem: Problem) -> tuple[Term, ...]:
    reports = problem.calibration.held.items()
    return in_order(
        replace(find_term(name).restored(problem, report), held=True) for name, report in reports
    )


def with_values(terms: Sequence[Term], values: Array) -> tuple[Term, ...]:
    """Deal a row of values out to the terms."""
    parts = np.split(values.astype(float), np.cumsum([term.values.size for term in terms]))
    return tuple(replace(term, values=part) for term, part in zip(terms, parts, strict=False))


class Instrument:
    """An operator with the terms, which are in order, that act on its masks and its geometry."""

    def __init__(self, stated: Operator, terms: Sequence[Term]) -> None:
        self.terms, self._pullbacks = terms, dict[Term, Pullback]()
        self._unmoved = stated
        if self._of(Stage.PHASE) or self._of(Stage.MASKS):
            self._unmoved = cast(Masked, stated).with_masks(self._masks(cast(Masked, stated).masks))
        self.operator = self._moved(self._of(Stage.GEOMETRY))

    def _of(self, stage: Stage) -> list[Term]:
        return [term for term in self.terms if term.stage is stage]

    def _through(self, stage: Stage, values: Array) -> Array:
        for term in self._of(stage):
            values, self._pullbacks[term] = cast(Effect, term).apply(values)
        return values

    def _masks(self, masks: Array) -> Array:
        if first := next(iter(self._of(Stage.PHASE)), None):
            meant = 2 * np.pi * cast(PhaseEffect, first).turns
            self._turned = phasors(self._through(Stage.PHASE, meant) - meant)
            self._turned *= masks
            masks = self._turned
        return self._through(Stage.MASKS, masks)

    def _moved(self, terms: Sequence[Term]) -> Operator:
        operator = self._unmoved
        for term in terms:
            operator = cast(Geometry, term).moved(operator)
        return operator


class Prediction(Instrument):
    def __init__(self, stated: Operator, terms: Sequence[Term], field: Array) -> None:
        super().__init__(stated, terms)
        self.field, self._waves = field, self.operator.waves(field)
        self._rates: dict[Term, list[Array]] = {}  # of the intensities, by geometric values
        self._intensities = squared(self._waves)
        self.moduli = np.sqrt(
            np.maximum(self._through(Stage.INTENSITIES, self._intensities), _DARK)
        )

    def compare(self, data: Array, respond: Respond) -> tuple[Array, Array]:
        """Return a gradient loop's sums for each frame, and the loss's gradient by the moduli."""
        slopes = self.moduli.astype(self.operator.dtype)
        return np.array([respond(*pair) for pair in zip(slopes, data, strict=True)]), slopes.real

    def gradients(self, slopes: Array) -> tuple[Array, Array]:
        """Carry such a gradient back to the field, and to all the terms' values in a row."""
        found: dict[Term, Array] = {}

        def back(stage: Stage, slope: Array) -> Array:
            for term in reversed(self._of(stage)):
                slope, found[term] = self._pullbacks[term](slope)
            return slope

        lit = self.moduli > 2 * _DARK**0.5
        by_intensities = back(Stage.INTENSITIES, slopes * lit / (2 * self.moduli))
        for term in self._of(Stage.GEOMETRY):
            if not term.held:
                sums = [np.sum(by_intensities * rate, 1, float) for rate in self._rates_of(term)]
                found[term] = cast(Geometry, term).gradient(np.array(sums))
        by_waves = self._waves * (2 * by_intensities)
        if self._of(Stage.PHASE) or self._of(Stage.MASKS):
            by_field, by_masks = cast(Masked, self.operator).gradients(self.field, by_waves)
            by_masks = back(Stage.MASKS, by_masks)
            if self._of(Stage.PHASE):
                turned = self._turned
                back(Stage.PHASE, by_masks.imag * turned.real - by_masks.real * turned.imag)
        else:
            by_field = self.operator.adjoint(self.operator.natural(by_waves))
        rows = [np.zeros(term.values.size) if term.held else found[term] for term in self.terms]
        return by_field, np.concatenate(rows)

    def _rates_of(self, term: Term) -> list[Array]:
        if term not in self._rates:
            self._rates[term] = []
            for step in _STEP * cast(Geometry, term).directions():
                nudged = replace(term, values=term.values + step)
                terms = [nudged if each is term else each for each in self._of(Stage.GEOMETRY)]
                change = squared(self._moved(terms).waves(self.field)) - self._intensities
                self._rates[term].append(change / _STEP)
        return self._rates[term]


def corrected(problem: Problem, terms: Sequence[Term], field: Array | None) -> Problem:
    """Return the problem of a perfect instrument, for the solvers that know nothing of terms.

    A blur can be undone only as far as a field predicts it.
    """
    if not terms:
        return problem
    operator, data = Instrument(problem.operator, terms).operator, problem.data
    if effects := [cast(Effect, term) for term in terms if term.stage is Stage.INTENSITIES]:
        predicted = None if field is None else squared(operator.waves(field))
        intensities = np.where(problem.measured, data, 0)
        intensities *= abs(intensities)
        for term in reversed(effects):
            intensities = term.removed(intensities, predicted)
        roots = np.sign(intensities) * np.sqrt(abs(intensities))
        data = np.where(problem.measured, roots, UNMEASURED)
    fitted = sum(term.unknowns for term in terms)
    return replace(problem, operator=operator, data=data, terms=(), fitted=fitted)
