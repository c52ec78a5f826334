"""Each term's gradient against finite differences, and its report against its restoration."""

import json
from dataclasses import replace

import numpy as np
import pytest
from cases import normal
from scipy.ndimage import gaussian_filter

from prcli import CodedDiffraction, MaskedNearField, Matrix, NearField
from prcli.kernels.detector import amplitude_gradient
from prcli.operators import frames
from prcli.plans.calibration.estimate import CalibratedField
from prcli.plans.calibration.scores import Scores
from prcli.problem import readout
from prcli.problem.prediction import Instrument, possible_terms, with_values
from prcli.problem.problem import Problem
from prcli.problem.terms.base import Stage
from prcli.problem.terms.gaussian import blurred, weight_of
from prcli.problem.terms.registry import TERMS, find_term
from prcli.solvers.lbfgs.solver import LBFGS

OPERATORS = {
    "far field": lambda levels: CodedDiffraction(levels, (15, 21), phase_levels=256),
    "complex masks": lambda levels: CodedDiffraction(np.exp(2j * np.pi * levels / 256)),
    "other period": lambda levels: CodedDiffraction(levels, (13, 9), phase_levels=256, period=14.3),
    "masked near field": lambda levels: MaskedNearField(
        levels, [90, 150, 150], 0.6, 5, phase_levels=256
    ),
    "planes": lambda levels: NearField(levels.shape[1:], [-80, 30, 150], 0.6, 5),
    "matrix": lambda levels: Matrix(levels.reshape(-1, 10), phase_levels=256),
}


@pytest.fixture(params=OPERATORS)
def faulty(request, rng):
    """Return a problem, and every term that it can have, away from zero."""
    operator = OPERATORS[request.param](rng.integers(256, size=(3, 7, 10)))
    problem = Problem.of(operator.prepared(np.complex128, 1), rng.random(operator.data_shape))
    starts = [find_term(name).starts(problem)[0] for name in possible_terms(problem)]
    count = sum(term.values.size for term in starts)
    return problem, with_values(starts, rng.uniform(0.05, 0.15, count))


@pytest.mark.parametrize("held", [(), (Stage.PHASE, Stage.MASKS)])
def test_gradients_match_finite_differences(faulty, held, rng, monkeypatch):
    problem, terms = faulty
    monkeypatch.setattr(frames, "_GROUP_PIXELS", 2 * problem.data.shape[1])  # uneven groups
    monkeypatch.setattr(readout, "_TILE", 64)
    terms = [replace(term, held=term.stage in held) for term in terms]
    field, by_field = normal(rng, 2, *problem.operator.field_shape)
    values = np.concatenate([term.values for term in terms])

    def loss(field, values):
        moduli = Instrument(problem.operator, with_values(terms, values)).predicted(field)
        return np.sum((moduli - problem.data) ** 2)

    instrument = Instrument(problem.operator, terms)
    sums, by_values = instrument.sweep(field, problem.data, amplitude_gradient, by_field)
    assert sums[:, 1].sum() == pytest.approx(loss(field, values))
    misfits = instrument.predicted(field) - problem.data
    np.testing.assert_allclose(instrument.gradient(field, misfits), by_values, atol=1e-8)
    step = 1e-6 * normal(rng, *field.shape)
    change = (loss(field + step, values) - loss(field - step, values)) / 2
    assert 2 * np.vdot(by_field, step).real == pytest.approx(change, rel=1e-4, abs=1e-9)
    steps = 1e-6 * np.eye(len(values))
    changes = [(loss(field, values + each) - loss(field, values - each)) / 2e-6 for each in steps]
    changes *= np.concatenate([np.full(term.values.size, not term.held) for term in terms])
    # The geometry's own derivative is a one-sided difference.
    np.testing.assert_allclose(2 * by_values, changes, atol=0.01 * np.abs(changes).max())


def test_a_report_restores_the_same_intensities(faulty, rng):
    problem, terms = faulty
    reports = json.loads(json.dumps([term.report() for term in terms]))
    restored = [
        type(term).restored(problem, each) for term, each in zip(terms, reports, strict=True)
    ]
    field = normal(rng, *problem.operator.field_shape)
    first, second = (
        Instrument(problem.operator, each).predicted(field) for each in (terms, restored)
    )
    np.testing.assert_allclose(second, first, atol=1e-6)


def test_terms_at_zero_change_nothing(faulty, rng):
    problem, terms = faulty
    field = normal(rng, *problem.operator.field_shape)
    zeros = [replace(term, values=0 * term.values) for term in terms]
    moduli = Instrument(problem.operator, zeros).predicted(field)
    np.testing.assert_allclose(moduli, problem.operator.moduli(field), atol=1e-6)


def test_masks_in_the_near_field_can_have_every_term(rng):
    operator = MaskedNearField(rng.integers(256, size=(3, 17, 20)), 900, 0.6, 5, phase_levels=256)
    problem = Problem.of(operator.prepared(np.complex64, 1), rng.random(operator.data_shape))
    assert possible_terms(problem) == list(TERMS)


@pytest.mark.parametrize("mode", ["wrap", "reflect"])
@pytest.mark.parametrize("shape", [(2, 9, 14), (1, 2, 5), (2, 4, 1, 2)])
def test_the_blur_is_scipys(mode, shape, rng):
    values = rng.random(shape)
    expected = gaussian_filter(values, (0, *[0.8] * (len(shape) - 1)), mode=mode, radius=3)
    np.testing.assert_allclose(blurred(values, weight_of(0.8), mode)[0], expected)


@pytest.mark.parametrize("kind", ["far field", "other period", "masked near field"])
@pytest.mark.parametrize("name", ["rotation", "scale"])
def test_a_cameras_score_needs_no_resampling(kind, name, rng):
    operator = OPERATORS[kind](rng.integers(256, size=(3, 7, 10))).prepared(np.complex128, 1)
    problem, field = Problem.of(operator, rng.random(operator.data_shape)), normal(rng, 7, 10)
    term = find_term(name).starts(problem)[0]
    moved = Instrument(operator, with_values([term], np.array([1e-3]))).predicted(field)
    change = Scores(problem, problem, CalibratedField(field, ()), LBFGS.Options())._change(term)
    assert np.corrcoef(change.ravel(), (moved - operator.moduli(field)).ravel())[0, 1] > 0.98
