"""The AltMin and Kaczmarz papers' iterations, against plain statements of them."""

import copy

import numpy as np
import pytest
from cases import draw_masks, error, normal

import prcli
from prcli import CauchyWavelets, CodedDiffraction, FilterBank, InputError, Matrix
from prcli.problem.constraints import Constraints
from prcli.solvers.registry import find_method
from prcli.solvers.stage_records import Carried
from prcli.solvers.wavelet_search import WaveletSearch
from prcli.studies.trials import Trial

MODELS = {
    "matrix": lambda rng, count, n: Matrix(normal(rng, count * n, n)),
    "masks": lambda rng, count, n: CodedDiffraction(draw_masks(rng, count, (n,))),
    "filters": lambda rng, count, n: FilterBank(draw_masks(rng, count, (n,))),
}
every_model = pytest.mark.parametrize("model", MODELS)


def posed(model, rng, count=6, n=13):
    operator, truth = MODELS[model](rng, count, n), normal(rng, n)
    return Trial(operator, truth), operator.dense(), abs(operator.forward(truth)).ravel()


def lack(matrix, amplitudes, field):
    waves = matrix @ field
    return amplitudes * waves / abs(waves) - waves


def after(trial, method, start, passes, **options):
    return trial.solve(method, init=start, iterations=passes, options=options, tol=0).field


@every_model
def test_altmin(model, rng):
    trial, matrix, amplitudes = posed(model, rng)
    field = start = normal(rng, 13)
    for _ in range(3):
        field = np.linalg.lstsq(matrix, amplitudes * np.exp(1j * np.angle(matrix @ field)))[0]
    np.testing.assert_allclose(after(trial, "altmin", start, 3), field)


@every_model
def test_wirtinger_flow(model, rng):
    trial, matrix, amplitudes = posed(model, rng)
    size = np.sqrt(np.mean(abs(matrix) ** 2))
    matrix, intensities = matrix / size, (amplitudes / size) ** 2
    field = start = normal(rng, 13)
    for t in range(1, 6):
        waves = matrix @ field
        gradient = matrix.conj().T @ ((abs(waves) ** 2 - intensities) * waves) / len(matrix)
        field = field - min(1 - np.exp(-t / 15), 0.2) / intensities.mean() * gradient
    np.testing.assert_allclose(after(trial, "wirtinger", start, 5, ramp=15), field)


@every_model
def test_kaczmarz(model, rng):
    trial, matrix, amplitudes = posed(model, rng)
    field = start = normal(rng, 13)
    for row, amplitude in [*zip(matrix, amplitudes, strict=True)] * 2:
        field = field + 1.2 * lack(row, amplitude, field) * row.conj() / np.vdot(row, row)
    np.testing.assert_allclose(after(trial, "kaczmarz", start, 2, relaxation=1.2), field)


def test_random_kaczmarz_draws_rows_by_their_squared_norms(rng, monkeypatch):
    matrix, drawn = normal(rng, 400, 5), []
    matrix *= np.repeat([1, 3], 200)[:, None] / np.linalg.norm(matrix, axis=1, keepdims=True)
    monkeypatch.setattr(Matrix, "rows", lambda self, at: (drawn.extend(at), (self.matrix, at))[1])
    attempt = Trial(Matrix(matrix), normal(rng, 5)).solve("kaczmarz", options={"order": "random"})
    assert attempt.error < 1e-5
    assert np.mean(np.array(drawn) >= 200) == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize("size", [1, 5, 13])
def test_block_kaczmarz_on_a_matrix(size, rng):
    trial, matrix, amplitudes = posed("matrix", rng)
    field = start = normal(rng, 13)
    for cut in (slice(first, first + size) for first in range(0, len(matrix), size)):
        field = field + 0.9 * np.linalg.pinv(matrix[cut]) @ lack(
            matrix[cut], amplitudes[cut], field
        )
    found = after(trial, "block-kaczmarz", start, 1, block=size, relaxation=0.9)
    np.testing.assert_allclose(found, field)


@pytest.mark.parametrize("size", [0, 5])
def test_block_kaczmarz_within_masks_that_have_zeros(size, rng):
    masks, truth = draw_masks(rng, 4, (13,)), normal(rng, 13)
    masks[1, 3] = 0
    field = start = normal(rng, 13)
    for mask in masks:
        inverse = np.divide(1, mask, out=np.zeros_like(mask), where=mask != 0)
        for first in range(0, 13, size or 13):
            rows = np.fft.fft(np.eye(13), norm="ortho")[first : first + (size or 13)]
            missing = lack(rows * mask, abs(rows @ (mask * truth)), field)
            field = field + inverse * (rows.conj().T @ missing)
    found = after(Trial(CodedDiffraction(masks), truth), "block-kaczmarz", start, 1, block=size)
    np.testing.assert_allclose(found, field)


@every_model
def test_resampled_altmin_starts_from_one_set_and_uses_each_other_once(model, rng):
    trial, matrix, amplitudes = posed(model, rng, count=36, n=5)
    (first, seen), *rest = zip(np.split(matrix, 3), np.split(amplitudes, 3), strict=True)
    field = np.linalg.eigh(first.conj().T * seen**2 @ first)[1][:, -1]
    for rows, seen in rest:
        field = np.linalg.lstsq(rows, seen * np.exp(1j * np.angle(rows @ field)))[0]
    assert error(after(trial, "altmin-resampled", None, 1, sets=3), field) < 1e-4


@pytest.mark.parametrize("basis", [None, "fourier", "dct"])
def test_sparse_altmin_finds_a_few_equal_values(basis, rng):
    constraints, coefficients = Constraints(sparsity=3, basis=basis), np.zeros((5, 6), complex)
    coefficients.flat[[2, 11, 23]] = 1, -1j, -1
    trial = Trial(
        Matrix(normal(rng, 5000, 30), (5, 6)), constraints.synthesise(coefficients), constraints
    )
    assert trial.solve("sparse-altmin").error < 1e-5


@every_model
@pytest.mark.parametrize("method", ["altmin-resampled", "kaczmarz", "block-kaczmarz"])
def test_unmeasured_pixels_are_left_out_and_the_prior_is_kept(method, model, rng):
    operator, support = MODELS[model](rng, 12, 21), np.arange(21) % 4 > 0
    truth = abs(normal(rng, 21)) * support
    intensities = abs(operator.forward(truth)) ** 2
    intensities[rng.random(intensities.shape) < 0.1] = np.nan
    result = prcli.reconstruct(intensities, operator, method, nonnegative=True, support=support)
    assert result.verdict == "recovered"
    assert error(result.field, truth) < 1e-4
    assert not result.field[~support].any()


@pytest.mark.parametrize(
    ("method", "count", "shape", "more", "advice"),
    [
        ("altmin-resampled", 1, (9,), {}, "Use altmin"),
        ("altmin-resampled", 4, (9,), {"options": {"sets": 5}}, "fill 4"),
        ("sparse-altmin", 4, (9,), {}, "needs --sparsity"),
        ("sparse-altmin", 4, (9,), {"sparsity": 2}, "Use --method auto"),
        ("kaczmarz", 2, (400, 400), {}, "Use block-kaczmarz"),
        ("block-kaczmarz", 2, (400, 400), {"options": {"block": 1}}, "larger blocks"),
    ],
)
def test_a_refusal_says_what_to_use(method, count, shape, more, advice):
    masks = np.ones((count, *shape), np.float32)
    with pytest.raises(InputError, match=advice):
        prcli.reconstruct(masks, CodedDiffraction(masks), method, **more)


def test_block_kaczmarz_refuses_to_divide_by_wavelets():
    with pytest.raises(InputError, match="Use --method auto"):
        prcli.reconstruct(np.ones((3, 16)), CauchyWavelets(16, 2), "block-kaczmarz")


@pytest.mark.parametrize(
    "name", ["ep", "altmin-resampled", "sparse-altmin", "kaczmarz", "block-kaczmarz", "modes"]
)
def test_what_a_method_carries_is_enough_to_resume_it(name, rng, monkeypatch):
    monkeypatch.setattr("prcli.operators.matrix._MOST_FACTORISED", 20)
    operator = CauchyWavelets(40, 3) if name == "modes" else Matrix(normal(rng, 600, 40))
    problem = Trial(operator, normal(rng, 40), Constraints(sparsity=30)).problem()
    kind = WaveletSearch if name == "modes" else find_method(name).load()
    options = kind.Options(order="random") if "kaczmarz" in name else kind.Options()
    first, second = (kind(problem, None, options, np.random.default_rng(1)) for _ in range(2))
    source, target = Carried(first), Carried(second)
    first.step()
    target.restore(copy.deepcopy(source.read()))
    assert [first.step(), first.step()] == [second.step(), second.step()]
    assert np.array_equal(first.field, second.field)
