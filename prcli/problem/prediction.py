"""The intensities that a field and terms predict, and the gradients of a loss on them."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from prcli.arrays import Array
from prcli.kernels.detector import MEASURED_ABOVE, UNMEASURED
from prcli.operators.abilities import Masked
from prcli.operators.base import Operator, Respond
from prcli.operators.modulator import phasors
from prcli.problem.problem import Problem
from prcli.problem.readout import Readout, intensities_of, scale_waves
from prcli.problem.terms.base import Effect, Geometry, Pullback, Stage, Term
from prcli.problem.terms.phases import PhaseEffect
from prcli.problem.terms.registry import TERMS, find_term

_PROBES = 6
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

    def predicted(self, field: Array) -> Array:
        """Return the moduli with all terms, which are worked out a few frames at a time."""
        moduli = self.operator.moduli(field)
        for group in self.operator.frame_groups() if self._of(Stage.INTENSITIES) else ():
            moduli[group] = Readout(self.terms, moduli[group] ** 2, group).moduli
        return moduli

    def _in_a_row(self, found: Mapping[Term, Array]) -> Array:
        rows = [np.zeros(term.values.size) if term.held else found[term] for term in self.terms]
        return np.concatenate(rows)

    @property
    def can_sweep(self) -> bool:
        """Whether all free terms act on the intensities, so that no wave need be kept."""
        return all(term.held or term.stage is Stage.INTENSITIES for term in self.terms)

    def sweep(self, field: Array, data: Array, respond: Respond, out: Array) -> tuple[Array, Array]:
        """Do as the operator's `sweep` does. Also return the gradient by the terms' values."""
        sums, gradients = [], []

        def visit(group: slice, waves: Array) -> None:
            readout = Readout(self.terms, intensities_of(waves), group)
            totals, slopes = readout.compare(data[group], respond)
            by_intensities, found = readout.gradients(slopes)
            scale_waves(waves, by_intensities)
            sums.append(totals)
            gradients.append(self._in_a_row(found))

        self.operator.sweep_groups(field, visit, out)
        return np.concatenate(sums), np.sum(gradients, axis=0)

    def curvatures(self, field: Array, problem: Problem) -> Array:
        """Estimate the loss's curvature along each value, from the gradients of random misfits."""
        rng, total = np.random.default_rng(0), np.zeros(sum(t.values.size for t in self.terms))

        def probes(data: Array, count: int) -> Iterator[Array]:
            for _ in range(count):
                signs = rng.integers(2, size=data.shape, dtype=np.int8) * 2 - 1
                yield (signs * (data > MEASURED_ABOVE)).astype(data.dtype)

        if not self.can_sweep:
            prediction = Prediction(problem.operator, self.terms, field)
            squares = [prediction.gradients(p)[1] ** 2 for p in probes(problem.data, _PROBES)]
            return np.asarray(np.mean(squares, axis=0))
        # Each group is a probe of its own for the values that all frames share.
        shared = not any(term.per_frame and not term.held for term in self.terms)
        count = math.ceil(_PROBES / len(self.operator.frame_groups())) if shared else _PROBES

        def visit(group: slice, waves: Array) -> None:
            readout = Readout(self.terms, intensities_of(waves), group)
            for probe in probes(problem.data[group], count):
                total[...] += self._in_a_row(readout.gradients(probe)[1]) ** 2 / count

        self.operator.sweep_groups(field, visit)
        return total


class Prediction(Instrument):
    """Keeps all waves, for the gradients by terms that act on the masks or the geometry."""

    def __init__(self, stated: Operator, terms: Sequence[Term], field: Array) -> None:
        super().__init__(stated, terms)
        self.field, self._waves = field, self.operator.waves(field)
        self._rates: dict[Term, list[Array]] = {}  # of the intensities, by geometric values
        self._intensities = intensities_of(self._waves)
        self.readout = Readout(terms, self._intensities, slice(None))
        self.moduli = self.readout.moduli

    def gradients(self, slopes: Array) -> tuple[Array, Array]:
        """Carry a gradient by the moduli back to the field, and to all values in a row."""
        by_intensities, found = self.readout.gradients(slopes)

        def back(stage: Stage, slope: Array) -> Array:
            for term in reversed(self._of(stage)):
                slope, found[term] = self._pullbacks[term](slope)
            return slope

        for term in self._of(Stage.GEOMETRY):
            if not term.held:
                sums = [np.sum(by_intensities * rate, 1, float) for rate in self._rates_of(term)]
                found[term] = cast(Geometry, term).gradient(np.array(sums))
        by_waves = self._waves.copy()
        scale_waves(by_waves, by_intensities)
        if self._of(Stage.PHASE) or self._of(Stage.MASKS):
            by_field, by_masks = cast(Masked, self.operator).gradients(self.field, by_waves)
            by_masks = back(Stage.MASKS, by_masks)
            if self._of(Stage.PHASE):
                turned = self._turned
                back(Stage.PHASE, by_masks.imag * turned.real - by_masks.real * turned.imag)
        else:
            by_field = self.operator.adjoint(self.operator.natural(by_waves))
        return by_field, self._in_a_row(found)

    def _rates_of(self, term: Term) -> list[Array]:
        if term not in self._rates:
            self._rates[term] = []
            for step in _STEP * cast(Geometry, term).directions():
                nudged = replace(term, values=term.values + step)
                terms = [nudged if each is term else each for each in self._of(Stage.GEOMETRY)]
                change = intensities_of(self._moved(terms).waves(self.field)) - self._intensities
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
        # The corrected data take the place of the prediction, a few frames at a time.
        data = np.empty_like(data) if field is None else operator.moduli(field)
        for group in operator.frame_groups():
            predicted = None if field is None else data[group] ** 2
            roots = problem.data[group]
            intensities = np.where(roots > MEASURED_ABOVE, roots, 0)
            intensities *= abs(intensities)
            for term in reversed(effects):
                intensities = term.on_frames(group).removed(intensities, predicted)
            np.copysign(np.sqrt(abs(intensities)), intensities, out=data[group])
            np.copyto(data[group], UNMEASURED, where=roots <= MEASURED_ABOVE)
    fitted = sum(term.unknowns for term in terms)
    return replace(problem, operator=operator, data=data, terms=(), fitted=fitted)
