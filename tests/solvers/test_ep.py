import numpy as np
import pytest
from cases import coded, error, normal
from scipy.special import i0e, i1e

import prcli
from prcli.problem.constraints import Constraints
from prcli.problem.problem import Problem
from prcli.solvers.driver import Driver
from prcli.solvers.ep.solver import ExpectationPropagation
from prcli.solvers.task import Task


def plain_pass(masks, amplitudes, messages, gammas, prior_gamma, noise, damping, real):
    """Revise each frame's message in turn, forming every sum anew. NaN is unmeasured."""

    def belief():
        precision = prior_gamma + np.einsum("l,lij->ij", gammas, abs(masks) ** 2)
        mean = np.einsum("l,lij->ij", gammas, masks.conj() * messages) / precision
        return (mean.real, 0.5 / precision) if real else (mean, 1 / precision)

    for at, (mask, amplitude) in enumerate(zip(masks, amplitudes, strict=True)):
        mean, variance = belief()
        total = 1 / np.mean(abs(mask) ** 2 * variance)
        cavity = max(total - gammas[at], 1e-3 * total)
        predicted = mask * mean + gammas[at] / cavity * (mask * mean - messages[at])
        wave = np.fft.fft2(predicted, norm="ortho")

        # The amplitude, at an unknown phase, observes the wave with variance 2 * noise.
        weight = 1 / (1 + 2 * noise * cavity)
        kappa = 2 * abs(wave) * amplitude * cavity * weight
        cosine = i1e(kappa) / i0e(kappa)
        posterior = (1 - weight) * wave + weight * amplitude * cosine * wave / abs(wave)
        spread = (weight * amplitude) ** 2 * (1 - cosine**2) + 2 * noise * weight
        posterior = np.where(np.isnan(amplitude), wave, posterior)
        precision = 1 / np.nan_to_num(spread, nan=1 / cavity).mean()

        gamma = max(precision - cavity, 1e-3 * cavity)
        new = np.fft.ifft2((gamma + cavity) * posterior - cavity * wave, norm="ortho") / gamma
        messages[at] += damping * (new - messages[at])
        gammas[at] = (damping * gamma**-0.5 + (1 - damping) * gammas[at] ** -0.5) ** -2
    return belief()[0]


@pytest.mark.parametrize(
    ("real", "noise", "damping", "lost"),
    [(False, 0, 1, 0), (False, 0.01, 0.8, 0.1), (True, 0.003, 0.9, 0.1)],
)
def test_the_fused_passes_match_a_plain_statement(real, noise, damping, lost, rng):
    masks, _, intensities = coded(rng, 4, (23, 30), real=real)
    intensities[rng.random(intensities.shape) < lost] = np.nan
    problem = Problem.of(prcli.CodedDiffraction(masks), intensities, Constraints(real=real))
    options = ExpectationPropagation.Options(damping=damping, learn_noise=False)
    solver = ExpectationPropagation(problem, normal(rng, 23, 30), options, rng)
    solver.noise = noise
    belief = solver.belief
    state = belief.messages.reshape(masks.shape).copy(), belief.gammas.copy(), belief.prior_gamma
    for _ in range(6):
        solver.step()
        amplitudes = np.sqrt(intensities) / problem.unit
        expected = plain_pass(masks, amplitudes, *state, noise, damping, real)
        assert np.linalg.norm(solver.field - expected) < 1e-3 * np.linalg.norm(expected)


def test_four_masks_take_few_passes_and_a_good_start_fewer(rng):
    masks, field, intensities = coded(rng, 4, (63, 70))
    cold = prcli.reconstruct(intensities, prcli.CodedDiffraction(masks), "ep")
    start = field + 1e-3 * normal(rng, 63, 70)
    warm = prcli.reconstruct(intensities, prcli.CodedDiffraction(masks), "ep", init=start)
    assert max(error(cold.field, field), error(warm.field, field)) < 1e-5
    assert warm.iterations < cold.iterations <= 25


def one_stage(operator, intensities, constraints=None, **settings):
    """Run ep alone in single precision, and return its fit with the field in the user's units."""
    problem = Problem.of(operator.prepared(np.complex64, 1), intensities, constraints)
    fit = Driver(**settings).run(Task(ExpectationPropagation, problem))
    return fit, fit.field * problem.field_unit


def test_a_tolerance_below_rounding_does_not_make_it_diverge(rng):
    masks, field, intensities = coded(rng, 8, (24, 28), "phase")
    found = one_stage(prcli.CodedDiffraction(masks), intensities, tolerance=1e-12)[1]
    assert error(found, field) < 1e-5


def test_one_search_often_finds_a_sparse_field_from_fewer_measurements_than_pixels(rng):
    """About 55% do, and 20% without the damping and the confident start that sparsity gets."""
    found = 0
    for seed in range(32):
        matrix, field = normal(rng, 70, 128), normal(rng, 128) * (np.arange(128) < 8)
        data, sparse = abs(matrix @ field) ** 2, Constraints(sparsity=8)
        found += error(one_stage(prcli.Matrix(matrix), data, sparse, seed=seed)[1], field) < 1e-3
    assert found >= 10
