"""The semidefinite solvers against CVXPY, which is given each program as its paper writes it."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from cases import normal
from scipy.linalg import null_space

from prcli.operators.matrix import Matrix
from prcli.problem.constraints import Constraints
from prcli.problem.problem import Problem
from prcli.solvers.lifted.cprl import CPRL
from prcli.solvers.lifted.phasecut import PhaseCut
from prcli.solvers.lifted.phaselift import PhaseLift

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")  # by 1e-6


def solved(kind, matrix, intensities, real=False, **options):
    problem = Problem.of(Matrix(matrix).prepared(complex, 1), intensities, Constraints(real))
    solver = kind(problem, None, kind.Options(**options), np.random.default_rng(0))
    for _ in range(kind.passes):
        solver.step()
        if solver.finished:
            break
    return solver


def minimum(objective, constraints):
    return cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)


def noisy(rng, rows, columns, real=False):
    matrix, field = normal(rng, rows, columns), normal(rng, columns)
    waves = matrix @ (field.real if real else field)
    return matrix, abs(waves + 0.5 * normal(rng, rows))


def intensities_of(matrix, lifted):
    return cp.real(cp.diag(matrix @ lifted @ matrix.conj().T))


def cut_matrix(matrix, amplitudes, ridge=0.0):
    gram = matrix.conj().T @ matrix + ridge * np.eye(matrix.shape[1])
    leftover = np.eye(len(matrix)) - matrix @ np.linalg.solve(gram, matrix.conj().T)
    return amplitudes[:, None] * leftover * amplitudes


def phases_of(solver, matrix):
    """Return the factor W of U."""
    waves = matrix @ solver.cut.fields().T
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


ALGORITHMS = {"interior": 1e-5, "low-rank": 1e-4, "block": 0.02}


@pytest.mark.parametrize("trace", [0, 0.1])
def test_phasecut_and_phasecutmod(rng, trace):
    matrix, amplitudes = noisy(rng, 11, 2)
    costs = cut_matrix(matrix, amplitudes, trace * np.mean(np.sum(abs(matrix) ** 2, axis=0)))
    phases = cp.Variable((11, 11), hermitian=True)
    best = minimum(cp.real(cp.trace(costs @ phases)), [phases >> 0, cp.real(cp.diag(phases)) == 1])
    assert best > 0.01
    for name, tolerance in ALGORITHMS.items():
        solver = solved(PhaseCut, matrix, amplitudes**2, algorithm=name, trace=trace, refine=0)
        factor = phases_of(solver, matrix)
        assert np.vdot(factor, costs @ factor).real == pytest.approx(best, rel=tolerance), name


def test_the_real_form_of_phasecut(rng):
    matrix, amplitudes = noisy(rng, 9, 3, real=True)
    costs = cut_matrix(np.vstack([matrix.real, matrix.imag]), np.tile(amplitudes, 2))
    phases = cp.Variable((18, 18), PSD=True)
    best = minimum(cp.trace(costs @ phases), [cp.diag(phases)[:9] + cp.diag(phases)[9:] == 1])
    assert best > 0.01
    for name, tolerance in ALGORITHMS.items():
        solver = solved(PhaseCut, matrix, amplitudes**2, True, algorithm=name, refine=0)
        factor = phases_of(solver, matrix)
        factor = np.vstack([factor.real, factor.imag])
        assert np.vdot(factor, costs @ factor) == pytest.approx(best, rel=tolerance), name


def test_the_ratio_and_the_uncertainty_are_those_of_the_optimum(rng):
    matrix, amplitudes = normal(rng, 12, 3), abs(normal(rng, 12))
    phases = cp.Variable((12, 12), hermitian=True)
    objective = cp.real(cp.trace(cut_matrix(matrix, amplitudes) @ phases))
    minimum(objective, [phases >> 0, cp.real(cp.diag(phases)) == 1])
    values, vectors = np.linalg.eigh(phases.value)
    extras = solved(PhaseCut, matrix, amplitudes**2, refine=0).finish()
    assert 0.05 < extras["rank_one_ratio"] == pytest.approx(values[-2] / values[-1], abs=1e-3)
    expected = 1 - values[-1] * abs(vectors[:, -1]) ** 2
    np.testing.assert_allclose(extras["phase_uncertainty"], expected, atol=2e-3)


def lifted_of(solver):
    columns = np.array([solver.model.field(column) for column in solver.factor().T]).T
    return columns @ columns.conj().T * solver.problem.field_unit**2


@pytest.mark.parametrize("real", [False, True])
def test_phaselift_has_the_least_trace(rng, real):
    matrix = normal(rng, 7, 5)
    intensities = abs(matrix @ rng.normal(size=5)) ** 2
    lifted = cp.Variable((5, 5), symmetric=real, hermitian=not real)
    trace = cp.trace(lifted) if real else cp.real(cp.trace(lifted))
    best = minimum(trace, [lifted >> 0, intensities_of(matrix, lifted) == intensities])
    found = lifted_of(solved(PhaseLift, matrix, intensities, real, trace=1e-6, refine=0))
    assert np.trace(found).real == pytest.approx(best, rel=1e-3)
    np.testing.assert_allclose(intensities_of(matrix, found).value, intensities, atol=1e-3)


def test_weak_phaselift_has_the_least_misfit(rng):
    matrix, amplitudes = noisy(rng, 20, 3)
    lifted = cp.Variable((3, 3), hermitian=True)
    best = minimum(cp.norm(intensities_of(matrix, lifted) - amplitudes**2), [lifted >> 0])
    found = lifted_of(solved(PhaseLift, matrix, amplitudes**2, form="weak", refine=0))
    misfit = np.linalg.norm(intensities_of(matrix, found).value - amplitudes**2)
    assert misfit == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("bound", [0, 0.1])
def test_cprl(rng, bound):
    matrix = normal(rng, 6, 6)
    intensities = abs(matrix[:, :3] @ normal(rng, 3)) ** 2
    lifted = cp.Variable((6, 6), hermitian=True)
    misfit = intensities_of(matrix, lifted) - intensities
    fits = cp.norm(misfit) <= bound * np.linalg.norm(intensities) if bound else misfit == 0
    best = minimum(cp.real(cp.trace(lifted)) + 10 * cp.sum(cp.abs(lifted)), [lifted >> 0, fits])

    solver = solved(CPRL, matrix, intensities, noise_bound=bound, accuracy=1e-6)
    unit = solver.model.field(np.ones(6))[0].real * solver.problem.field_unit
    found = solver.sparse * unit**2
    assert np.trace(found).real + 10 * abs(found).sum() == pytest.approx(best, rel=1e-4)
    np.testing.assert_allclose(found, lifted.value, atol=2e-3 * abs(found).max())


def with_equal_phases(kind, matrix, amplitudes, labels, real=False, **options):
    problem = Problem.of(Matrix(matrix).prepared(complex, 1), amplitudes**2, Constraints(real))
    problem = replace(problem, equal_phases=labels)
    solver = kind(problem, None, kind.Options(**options), np.random.default_rng(0))
    while not solver.finished:
        solver.step()
    return solver


def test_equal_phases_give_the_constrained_program(rng):
    """Section 3.6.2 as it is written: U has the entry 1 wherever two phases are equal."""
    matrix, amplitudes = noisy(rng, 12, 2)
    labels = np.array([3, 0, 3, 0, -1, 0, -1, -1, 0, 0, 7, 0])
    costs, phases = cut_matrix(matrix, amplitudes), cp.Variable((12, 12), hermitian=True)
    equal = [phases[0, 2] == 1, phases[4, 6] == 1, phases[4, 7] == 1]
    constraints = [phases >> 0, cp.real(cp.diag(phases)) == 1, *equal]
    best = minimum(cp.real(cp.trace(costs @ phases)), constraints)
    same = np.eye(12) + (labels[:, None] == labels) * (labels != 0) * (1 - np.eye(12))
    for name, tolerance in ALGORITHMS.items():
        solver = with_equal_phases(PhaseCut, matrix, amplitudes, labels, algorithm=name, refine=0)
        waves = same @ (amplitudes[:, None] * matrix) @ solver.cut.fields().T
        factor = waves / np.linalg.norm(waves, axis=1, keepdims=True)
        value = np.vdot(factor, costs @ factor).real
        assert value == pytest.approx(best, rel=max(tolerance, 2e-3)), name


@pytest.mark.parametrize(("rows", "columns"), [(9, 3), (4, 6)])
def test_the_penalty_for_a_sparse_field(rng, rows, columns):
    """With the amplitudes of norm 1, and columns of that mean square, as the weight is defined."""
    matrix, amplitudes = noisy(rng, rows, columns)
    solver = solved(PhaseCut, matrix, amplitudes**2, l1=0.05, refine=0)
    matrix = matrix / np.sqrt(np.mean(np.sum(abs(matrix) ** 2, axis=0)))
    amplitudes, inverse = amplitudes / np.linalg.norm(amplitudes), np.linalg.pinv(matrix)
    synthesis = np.hstack([inverse * amplitudes, null_space(matrix)])
    costs = amplitudes[:, None] * (np.eye(rows) - matrix @ inverse) * amplitudes
    phases = cp.Variable((synthesis.shape[1],) * 2, hermitian=True)
    lifted = synthesis @ phases @ synthesis.conj().T
    objective = cp.real(cp.trace(costs @ phases[:rows, :rows])) + 0.05 * cp.sum(cp.abs(lifted))
    best = minimum(objective, [phases >> 0, cp.real(cp.diag(phases))[:rows] == 1])

    factor, own = solver.cut.unknowns(), rows * solver.cut.definite[:rows, :rows]
    reached = np.trace(costs @ own).real + 0.05 * abs(factor @ factor.conj().T).sum()
    assert reached == pytest.approx(best, rel=2e-3)
    np.testing.assert_allclose(np.diag(own), 1, atol=2e-3)
