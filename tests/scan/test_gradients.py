"""The engine's misfit against the plain operator, and its gradients against finite differences."""

from dataclasses import replace

import numpy as np
import pytest

from prcli.kernels import windows
from prcli.kernels.scan_engine import instant_times
from prcli.operators.scan import Scan
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.problem import ScanProblem
from prcli.scan.problem.unknowns import PROBE, TERMS
from prcli.scan.solvers.descent import BatchDescent
from prcli.simulate.objects import complex_normal

NEAR = {"distance": 3e3, "wavelength": 1e-3, "pixel_size": (2.0, 3.0), "focus_distance": 2e3}
CASES = pytest.mark.parametrize(
    ("shape", "optics"), [((15, 20), {}), ((24, 19), {}), ((17, 12), NEAR), ((16, 32), NEAR)]
)


def case(rng, shape, optics, frames=70, threads=1, dtype=complex):
    """Return an operator, frames that it does not fit, and both as the solvers see them."""
    scan = Scan(rng.uniform(1, 14, (frames, 2)), complex_normal(rng, (2, *shape)), **optics)
    data = rng.poisson(1.0, scan.data_shape).astype(float)
    data[rng.random(data.shape) < 0.05] = np.nan
    field, exposures = complex_normal(rng, scan.field_shape), rng.uniform(0.8, 1.2, frames)
    estimate = ScanEstimate(
        field.astype(dtype), scan.probe.astype(dtype), scan.positions, exposures
    )
    problem = ScanProblem.of(data, scan.response, dtype, threads, centred=False)
    return scan, data, problem, replace(estimate, background=0.3)


def moving(rng, estimate):
    tilts, travel = rng.normal(size=(2, *estimate.positions.shape))
    return replace(estimate, pointing=0.1 * tilts, travel=2 * travel)


def misfit_and_gradient(problem, estimate, step=0, pooled=False):
    options = BatchDescent.Options(estimate, (PROBE, *TERMS))
    solver = BatchDescent(problem, None, options, None)
    gradient = np.zeros_like(solver.point)
    at = solver.parts(solver.point + step)
    sums = solver.add_gradient(at, solver.parts(gradient), slice(None), pooled)
    return sums[:, windows.LOSS].sum(), gradient, solver


@CASES
@pytest.mark.parametrize("offset", [0, 0.25])
def test_the_misfit_is_that_of_the_operator(rng, shape, optics, offset):
    scan, data, _, estimate = case(rng, shape, optics)
    data = data * 0.8 + offset if offset else data
    problem = ScanProblem.of(data, scan.response, complex, 1, centred=False)
    assert problem.store.packing.stored_type == (float if offset else np.uint16)
    fitted = scan.intensities(estimate.field) * estimate.exposures[:, None, None] + 0.3
    expected = np.nansum((np.sqrt(fitted) - np.sqrt(data)) ** 2) / np.nansum(data)
    assert problem.residual(estimate) == pytest.approx(np.sqrt(expected), rel=1e-6)


@CASES
@pytest.mark.parametrize("moves", [False, True], ids=["still", "moving"])
@pytest.mark.parametrize("offset", [0, 0.1], ids=["amplitudes", "poisson"])
def test_each_gradient_matches_finite_differences(rng, shape, optics, moves, offset):
    *_, problem, estimate = case(rng, shape, optics, frames=30)
    problem, estimate = (
        problem.with_likelihood(offset),
        moving(rng, estimate) if moves else estimate,
    )
    _, gradient, solver = misfit_and_gradient(problem, estimate)
    assert len(solver.now) == 2 + len(TERMS) - (0 if moves else 2)
    for part in solver.now:
        step = np.zeros_like(gradient)
        values = solver.parts(step)[part]
        random = 1e-6 * complex_normal(rng, values.shape)
        values[...] = random if np.iscomplexobj(values) else random.real
        ahead, behind = (misfit_and_gradient(problem, estimate, way * step)[0] for way in (1, -1))
        expected = 2 * np.vdot(gradient, step).real
        assert (ahead - behind) / 2 == pytest.approx(expected, rel=1e-3), part


@CASES
def test_a_moving_probe_gives_the_mean_of_its_tilted_copies(rng, shape, optics):
    scan, data, problem, estimate = case(rng, shape, optics, frames=12)
    estimate = replace(moving(rng, estimate), positions=rng.integers(6, 9, (12, 2)).astype(float))
    estimate = replace(estimate, field=complex_normal(rng, np.add(shape, 15)))
    rows, columns = np.indices(estimate.field.shape)
    times = instant_times(estimate.instants)
    assert times.mean() == pytest.approx(0) and times.var() == pytest.approx(1 / 12)
    fitted = []
    for place, tilt, travel in zip(
        estimate.positions, estimate.pointing, estimate.travel, strict=True
    ):
        copies = Scan(place + np.outer(times, travel), scan.probe, field_shape=rows.shape, **optics)
        ramp = np.exp(1j * (tilt[0] * rows + tilt[1] * columns))
        fitted.append(copies.intensities(estimate.field * ramp).mean(axis=0))
    fitted = fitted * estimate.exposures[:, None, None] + 0.3
    expected = np.nansum((np.sqrt(fitted) - np.sqrt(data)) ** 2) / np.nansum(data)
    assert problem.residual(estimate) == pytest.approx(np.sqrt(expected), rel=1e-6)


@CASES
def test_the_likelihood_is_poissons(rng, shape, optics):
    scan, data, problem, estimate = case(rng, shape, optics)
    fitted = scan.intensities(estimate.field) * estimate.exposures[:, None, None] + 0.3 + 0.1
    counts = data * problem.unit + 0.1
    expected = np.nansum(fitted - counts + counts * np.log(counts / fitted)) / 2
    loss = misfit_and_gradient(problem.with_likelihood(0.1), estimate)[0]
    assert loss == pytest.approx(expected, rel=1e-5)


@CASES
@pytest.mark.parametrize("shift", [(0, 0), (0.3, -0.2)])
def test_frames_of_one_shift_give_the_same_gradient_when_pooled(rng, shape, optics, shift):
    *_, problem, estimate = case(rng, shape, optics)
    alike = replace(estimate, positions=estimate.corners.clip(2, 12) + np.array(shift))
    short, full = (misfit_and_gradient(problem, alike, pooled=each) for each in (True, False))
    assert short[0] == pytest.approx(full[0])
    for part in ("field", PROBE, "exposures"):
        assert np.allclose(*(each[2].parts(each[1])[part] for each in (short, full)))


@CASES
def test_threads_change_no_bit(shape, optics):
    gradients = []
    for threads in (1, 3):
        rng = np.random.default_rng(1)
        *_, problem, estimate = case(rng, shape, optics, 400, threads, np.complex64)
        gradients.append(misfit_and_gradient(problem, estimate)[1])
    assert gradients[0].any() and np.array_equal(*gradients)


def test_a_gradient_that_is_not_contiguous_is_refused(rng):
    *_, problem, estimate = case(rng, (15, 20), {}, frames=5)
    sweep = estimate.sweep(problem.engine, problem.frames)
    with pytest.raises(ValueError, match="contiguous"):
        problem.sweep(sweep, np.zeros_like(sweep.field, order="F"))
