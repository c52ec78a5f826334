import tracemalloc

import numpy as np
import pytest
from cases import coded, error, normal
from scipy.ndimage import binary_dilation

import prcli
from prcli.problem.constraints import Constraints
from prcli.problem.pattern import Pattern
from prcli.problem.problem import Problem
from prcli.quality.alignment import error_of
from prcli.simulate.particles import particle
from prcli.solvers.driver import Driver
from prcli.solvers.projections.iterates import PatternIterate, WaveIterate
from prcli.solvers.projections.methods import ErrorReduction, HybridInputOutput, RelaxedReflections
from prcli.solvers.stage_records import Carried
from prcli.solvers.task import Task


def problem_of(field, constraints=None, dtype=complex, threads=1):
    intensities = abs(np.fft.fftn(field, norm="ortho")) ** 2
    operator = prcli.SinglePattern(field.shape).prepared(dtype, threads)
    return Problem.of(operator, intensities[None], constraints)


def published(name, x, magnitude, allowed):
    beta, y = 0.9, magnitude(x)
    if name == "hio":  # Bauschke, Combettes and Luke (2003); Fienup's for a linear prior
        return x - beta * y + allowed((1 + beta) * y - x)
    reflected = 2 * y - x
    if name == "raar":
        return beta / 2 * (2 * allowed(reflected) - reflected + x) + (1 - beta) * y
    return allowed(y)


@pytest.mark.parametrize("method", [HybridInputOutput, RelaxedReflections, ErrorReduction])
@pytest.mark.parametrize(("shape", "kind"), [((23,), ""), ((14, 17), "real"), ((6, 7, 9), "+")])
def test_both_forms_make_the_published_iteration(method, shape, kind, rng):
    support, measured = rng.random(shape) < 0.3, rng.random(shape) < 0.9
    problem = problem_of(rng.random(shape) * support, Constraints(bool(kind), kind == "+", support))
    amplitudes = problem.operator.natural(problem.amplitudes)[0]
    problem = problem.without(problem.operator.arrange(~measured[None], bool))

    def magnitude(x):
        wave = np.fft.fftn(x, norm="ortho")
        return np.fft.ifftn(np.where(measured, amplitudes * wave / abs(wave), wave), norm="ortho")

    def allowed(x):
        return support * {"": x, "real": x.real, "+": x.real.clip(0)}[kind]

    x = (rng.random(shape) if kind else normal(rng, *shape)) * support + 0j
    fused, general = method(problem, x, method.Options(), rng), WaveIterate(problem, x.copy())
    for _ in range(6):
        x = published(method.name, x, magnitude, allowed)
        fused.step()
        general.update(*fused.feedback)
        fused.exact_residual()  # which borrows the engine
    np.testing.assert_allclose(fused.iterate.values.reshape(shape), x, atol=1e-9)
    np.testing.assert_allclose(general.waves[0], np.fft.fftn(x, norm="ortho"), atol=1e-9)


@pytest.mark.parametrize("method", ["hio", "raar"])
def test_they_recover_a_field_from_masks(method, rng):
    masks, field, intensities = coded(rng, 6)
    result = prcli.reconstruct(intensities, prcli.CodedDiffraction(masks), method, threads=1)
    assert result.verdict == "recovered"
    assert error(result.field, field) < 1e-4


def test_a_pass_allocates_no_array(rng):
    problem = problem_of(particle("disc", (256, 256), rng), dtype=np.complex64)
    solver = RelaxedReflections(problem, None, RelaxedReflections.Options(), rng)
    solver.step()
    tracemalloc.start()
    for _ in range(5):
        solver.step()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20_000


def test_neither_threads_nor_a_checkpoint_change_a_bit(rng):
    field = particle("cluster", (200, 210), rng)
    options = HybridInputOutput.Options(every=3, average_after=4, shrinkwrap="background")
    first, second = (
        HybridInputOutput(problem, None, options, np.random.default_rng(threads))
        for threads in (1, 2)
        for problem in [problem_of(field, dtype=np.complex64, threads=threads)]
    )
    carried = Carried(first)
    for _ in range(5):
        first.step()
    Carried(second).restore(carried.read())
    assert [first.step() for _ in range(5)] == [second.step() for _ in range(5)]
    np.testing.assert_array_equal(first.field, second.field)


def test_the_first_support_is_the_autocorrelation_despite_a_beamstop(rng):
    field = particle("disc", (96, 110), rng)
    problem = problem_of(field)
    radii = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, field.shape), indexing="ij"))
    first = Pattern(
        problem.without(problem.operator.arrange(radii[None] < 0.03, bool))
    ).first_support
    true = np.fft.fftshift(np.fft.ifft2(abs(np.fft.fft2(field != 0)) ** 2).real > 0.5)
    assert first[true].mean() > 0.97
    assert not first[~binary_dilation(true, iterations=14)].any()


def test_shrinkwrap_by_area_ends_at_that_area(rng):
    problem = problem_of(particle("cluster", (60, 70), rng))
    options = RelaxedReflections.Options(shrinkwrap="area", area=0.05, ramp=30, every=10)
    solver = RelaxedReflections(problem, None, options, rng)
    for _ in range(40):
        solver.step()
    assert solver.finish()["support"].sum() == 210


@pytest.mark.parametrize("chain", ["hio:400,er:60", "hio:400,raar:50,lbfgs:60"])
def test_a_chain_carries_its_support(chain):
    field = particle("cluster", (64, 72), np.random.default_rng(0), real=True)
    intensities, operator = (
        abs(np.fft.fft2(field, norm="ortho")) ** 2,
        prcli.SinglePattern((64, 72)),
    )
    result = prcli.reconstruct(
        intensities, operator, chain, nonnegative=True, options={"threshold": 0.05}, threads=1
    )
    support = result.arrays["support"]
    assert not result.field[~support].any()
    assert support.sum() < support.size / 5
    assert error_of(result.field, field, operator.ambiguities) < 2 * result.estimated_error < 0.3


def test_a_method_without_shrinkwrap_asks_for_a_support(rng):
    with pytest.raises(prcli.InputError, match="--support"):
        prcli.reconstruct(rng.random((16, 16)), prcli.SinglePattern((16, 16)), "lbfgs")


def test_a_pass_that_nobody_watches_does_not_compute_the_field(rng, monkeypatch):
    computed, field = [], PatternIterate.field.fget
    monkeypatch.setattr(PatternIterate, "field", property(lambda x: computed.append(x) or field(x)))
    Driver().run(Task(HybridInputOutput, problem_of(particle("disc", (24, 24), rng)), limit=40))
    assert len(computed) < 10
