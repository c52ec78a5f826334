"""The forward model with calibration terms: predicted intensities, and a loss's gradients."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from prcli.arrays import Array
from prcli.kernels.allocator import reusing_memory
from prcli.kernels.detector import MEASURED_ABOVE, UNMEASURED, slope_by_wave
from prcli.kernels.threads import share
from prcli.operators.abilities import Masked
from prcli.operators.base import Operator, Respond
from prcli.problem.modulation import Modulation
from prcli.problem.problem import Problem
from prcli.problem.readout import Readout, intensities_of
from prcli.problem.terms.base import Effect, GeometricTerm, Stage, Term
from prcli.problem.terms.registry import TERMS, find_term

# Gives one or more gradients of a loss with respect to a group of frames' recorded intensities.
Slopes = Callable[[slice, Readout], Iterable[Array]]

_PROBES = 6  # random vectors from which the curvature along each term's values is estimated
_STEP = 2e-3  # the finite-difference step of a geometric term's values


def in_order(terms: Iterable[Term]) -> tuple[Term, ...]:
    """Sort calibration terms into the order in which they act on the light."""
    return tuple(sorted(terms, key=lambda term: TERMS.index(term.name)))


def possible_terms(problem: Problem) -> list[str]:
    """List the names of the calibration terms that apply to this problem's set-up."""
    return [name for name in TERMS if find_term(name).size(problem)]


def held_terms(problem: Problem) -> tuple[Term, ...]:
    """Return the calibration terms whose values are known already, marked as not to be fitted."""
    reports = problem.calibration.held.items()
    return in_order(
        replace(find_term(name).restored(problem, report), held=True) for name, report in reports
    )


def with_values(terms: Sequence[Term], values: Array) -> tuple[Term, ...]:
    """Return the terms with new values, taken in order from one flat array."""
    parts = np.split(values.astype(float), np.cumsum([term.values.size for term in terms]))
    return tuple(replace(term, values=part) for term, part in zip(terms, parts, strict=False))


class Instrument:
    """The stated operator together with calibration terms, which must be sorted by `in_order`.

    It works on a few frames at a time, to save memory.
    """

    def __init__(self, stated: Operator, terms: Sequence[Term]) -> None:
        """Build `operator`: the stated one, with the terms on the masks and geometry applied."""
        self.terms, self._unmoved = terms, stated
        self._on_masks = self._terms_at(Stage.PHASE) + self._terms_at(Stage.MASKS)
        self._modulations: dict[int | None, Modulation] = {}  # by the first frame of their group
        if self._on_masks:
            self._unmoved = cast(Masked, stated).with_masks(self._shown_masks(cast(Masked, stated)))
        self.operator = self._moved(self._terms_at(Stage.GEOMETRY))

    def _terms_at(self, stage: Stage) -> list[Term]:
        """List the terms that act at this stage of the light's path."""
        return [term for term in self.terms if term.stage is stage]

    def _shown_masks(self, stated: Masked) -> Array:
        """Return the masks with the terms on their phases and values applied."""
        given, groups = stated.masks, stated.frame_groups()
        masks = np.empty(given.shape, given.dtype)

        def modulate(group: slice) -> None:
            """Compute one group's masks, and keep its pullbacks if any term is fitted."""
            modulation = Modulation(self._on_masks, given, group, masks[group])
            if not all(term.held for term in self._on_masks):
                self._modulations[group.start] = modulation

        modulate(groups[0])  # alone, since it fills the terms' caches
        share(lambda index, _: modulate(groups[index + 1]), len(groups) - 1, stated.threads)
        return masks

    def _moved(self, terms: Sequence[Term]) -> Operator:
        """Return the operator with these geometric terms, such as shifts or a rotation, applied."""
        operator = self._unmoved
        for term in terms:
            operator = cast(GeometricTerm, term).moved(operator)
        return operator

    def predicted(self, field: Array) -> Array:
        """Return the amplitudes that a field gives at the detector, with all terms applied."""
        moduli = self.operator.moduli(field)
        for group in self.operator.frame_groups() if self._terms_at(Stage.INTENSITIES) else ():
            moduli[group] = Readout(self.terms, moduli[group] ** 2, group).moduli()
        return moduli

    def sweep(self, field: Array, data: Array, respond: Respond, out: Array) -> tuple[Array, Array]:
        """Evaluate the loss `respond` in one pass, and store the field's gradient in `out`.

        Return the loss's sums for each frame, and its gradient with respect to the terms' values.
        """
        sums = []

        def compare(group: slice, readout: Readout) -> Iterator[Array]:
            """Record a group's sums, and yield the loss's gradient for its intensities."""
            totals, slope = readout.compare(data[group], respond, self.operator.threads)
            sums.append(totals)
            yield slope

        by_values = self._gradients(field, compare, out).sum(axis=0)
        return np.concatenate(sums), by_values

    def gradient(self, field: Array, by_moduli: Array) -> Array:
        """Backpropagate a gradient with respect to the predicted amplitudes to the terms."""
        rows = self._gradients(field, lambda group, readout: [readout.by_record(by_moduli[group])])
        return np.asarray(rows.sum(axis=0))

    def curvatures(self, field: Array, data: Array) -> Array:
        """Estimate the diagonal of the Gauss-Newton Hessian with respect to the terms' values.

        It is the mean squared gradient that misfits of random sign give.
        """
        rng = np.random.default_rng(0)
        # Each group is a probe of its own for the values that all frames share.
        shared = not any(term.per_frame and not term.held for term in self.terms)
        count = math.ceil(_PROBES / len(self.operator.frame_groups())) if shared else _PROBES

        def probes(group: slice, readout: Readout) -> Iterator[Array]:
            """Yield the gradients of random misfits of ±1 at a group's measured pixels."""
            measured = data[group] > MEASURED_ABOVE
            for _ in range(count):
                signs = rng.integers(2, size=measured.shape, dtype=np.int8) * 2 - 1
                yield readout.by_record((signs * measured).astype(data.dtype))

        return np.asarray(np.sum(self._gradients(field, probes) ** 2, axis=0) / count)

    def _gradients(self, field: Array, slopes_of: Slopes, out: Array | None = None) -> Array:
        """Backpropagate the gradients that `slopes_of` yields for each group of frames.

        Return one row for each, with the gradient for all the terms' values. The gradient for the
        field goes to `out`, in which case `slopes_of` must yield only one for each group.
        """
        operator, rows, by_field = self.operator, [], np.zeros_like(field)

        def visit(group: slice, waves: Array) -> None:
            """Backpropagate one group's gradients, from its intensities to its masks."""
            intensities = intensities_of(waves)
            readout = Readout(self.terms, intensities, group)
            rates = self._geometry_derivatives(field, group, intensities)
            for slope in slopes_of(group, readout):
                by_intensities, found = readout.gradients(slope)
                for term, changes in rates.items():
                    sums = np.zeros((len(changes), operator.frames))
                    sums[:, group] = [np.sum(by_intensities * each, 1, float) for each in changes]
                    found[term] = term.gradient(sums)
                by_waves = np.empty_like(waves) if out is None else waves
                if self._modulations or out is not None:
                    slope_by_wave(waves.ravel(), by_intensities.ravel(), by_waves.reshape(-1))
                if self._modulations:
                    part, by_masks = cast(Masked, operator).gradients(field, by_waves, group)
                    by_field[...] += part
                    found |= self._modulations[group.start].gradients(by_masks)
                parts = (0 * term.values if term.held else found[term] for term in self.terms)
                rows.append(np.concatenate([*parts]))

        # On their way back to the masks, the waves have been carried to the field already.
        with reusing_memory():
            operator.sweep_groups(field, visit, None if self._modulations else out)
        if self._modulations and out is not None:
            out[...] = by_field
        return np.array(rows)

    @functools.cached_property
    def _nudged(self) -> dict[GeometricTerm, list[Operator]]:
        """For each fitted geometric term, the operators after a small step in each direction."""
        terms, nudged = self._terms_at(Stage.GEOMETRY), dict[GeometricTerm, list[Operator]]()
        for term in (cast(GeometricTerm, term) for term in terms if not term.held):
            steps = (replace(term, values=term.values + _STEP * way) for way in term.directions())
            nudged[term] = [
                self._moved([step if each is term else each for each in terms]) for step in steps
            ]
        return nudged

    def _geometry_derivatives(
        self, field: Array, group: slice, intensities: Array
    ) -> dict[GeometricTerm, list[Array]]:
        """Return the derivatives of a group's intensities by each geometric term's directions.

        They are finite differences, taken with the operators in `_nudged`.
        """
        return {
            term: [(each.moduli(field, group) ** 2 - intensities) / _STEP for each in operators]
            for term, operators in self._nudged.items()
        }


def corrected(problem: Problem, terms: Sequence[Term], field: Array | None) -> Problem:
    """Return an equivalent problem without calibration terms, which any solver can take.

    Terms on the masks and the geometry go into the operator, and terms on the intensities are
    removed from the data. A blur can be removed only as far as `field` predicts it.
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
