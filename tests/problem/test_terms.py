"""Each term's gradient against finite differences, and its report against its restoration."""

import json
from dataclasses import replace

import numpy as np
import pytest
from cases import normal

from prcli import CodedDiffraction, MaskedNearField, Matrix, NearField
from prcli.problem.prediction import Prediction, possible_terms, with_values
from prcli.problem.problem import Problem
from prcli.problem.terms.registry import TERMS, find_term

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


def test_gradients_match_finite_differences(faulty, rng):
    problem, terms = faulty
    field, weights = normal(rng, *problem.operator.field_shape), rng.normal(size=problem.data.shape)
    values = np.concatenate([term.values for term in terms])

    def loss(field, values):
        return np.sum(
            weights * Prediction(problem.operator, with_values(terms, values), field).moduli
        )

    by_field, by_values = Prediction(problem.operator, terms, field).gradients(weights / 2)
    step = 1e-6 * normal(rng, *field.shape)
    change = (loss(field + step, values) - loss(field - step, values)) / 2
    assert 2 * np.vdot(by_field, step).real == pytest.approx(change, rel=1e-4, abs=1e-9)
    steps = 1e-6 * np.eye(len(values))
    changes = [(loss(field, values + each) - loss(field, values - each)) / 2e-6 for each in steps]
    # The geometry's own derivative is a one-sided difference.
    np.testing.assert_allclose(2 * by_values, changes, atol=0.01 * np.abs(changes).max())


def test_a_report_restores_the_same_intensities(faulty, rng):
    problem, terms = faulty
    reports = json.loads(json.dumps([term.report() for term in terms]))
    restored = [
        type(term).restored(problem, each) for term, each in zip(terms, reports, strict=True)
    ]
    field = normal(rng, *problem.operator.field_shape)
    first, second = (Prediction(problem.operator, each, field).moduli for each in (terms, restored))
    np.testing.assert_allclose(second, first, atol=1e-6)


def test_terms_at_zero_change_nothing(faulty, rng):
    problem, terms = faulty
    field = normal(rng, *problem.operator.field_shape)
    zeros = [replace(term, values=0 * term.values) for term in terms]
    moduli = Prediction(problem.operator, zeros, field).moduli
    np.testing.assert_allclose(moduli, problem.operator.moduli(field), atol=1e-6)


def test_masks_in_the_near_field_can_have_every_term(rng):
    operator = MaskedNearField(rng.integers(256, size=(3, 17, 20)), 900, 0.6, 5, phase_levels=256)
    problem = Problem.of(operator.prepared(np.complex64, 1), rng.random(operator.data_shape))
    assert possible_terms(problem) == list(TERMS)
