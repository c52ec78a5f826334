"""Operators of the user's own: their algebra against a dense matrix, and whole reconstructions."""

import numpy as np
import pylops
import pytest
from cases import draw_masks, error, normal, smooth_field
from numpy.fft import fft2, ifft2
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import prcli

SHAPE = (15, 22)


def of_matrix(matrix, frames=None):
    shape = (frames, -1) if frames else (-1,)
    return prcli.Linear(
        lambda x: (matrix @ x).reshape(shape), lambda y: matrix.conj().T @ y.ravel(), len(matrix.T)
    )


def two_masks(rng, count=6, shape=SHAPE, first=1, second=1):
    """`first` and `second` are factors on the masks, before and behind the lens."""
    one, two = (each * draw_masks(rng, count, shape, "phase") for each in (first, second))
    return prcli.Linear(
        lambda x: fft2(two * fft2(one * x, norm="ortho"), norm="ortho"),
        lambda y: (one.conj() * ifft2(two.conj() * ifft2(y, norm="ortho"), norm="ortho")).sum(0),
        shape,
    )


@pytest.fixture(autouse=True)
def never_dense(monkeypatch):
    monkeypatch.setattr(prcli.Linear, "dense", lambda _: pytest.fail("made dense"))


@pytest.mark.parametrize("real", [False, True])
def test_least_squares_and_the_variances_are_those_of_the_matrix(rng, real):
    matrix = normal(rng, 150, 31) * rng.uniform(0.2, 3, 31)
    operator, waves = of_matrix(matrix), normal(rng, 150)
    acting = np.vstack([matrix.real, matrix.imag]) if real else matrix
    expected = np.linalg.lstsq(acting, np.r_[waves.real, waves.imag] if real else waves)[0]
    assert np.allclose(operator.least_squares(waves, real), expected, atol=1e-4)
    trace = np.trace(np.linalg.inv(acting.conj().T @ acting)).real
    assert operator.inverse_weights(real).sum() == pytest.approx(trace, rel=0.3)
    values, counts = operator.eigenvalues(real)
    assert counts.sum() == pytest.approx(31)
    assert counts @ values == pytest.approx(np.sum(abs(matrix) ** 2), rel=0.15)
    assert operator.unlit(real) == 0


def test_dark_pixels_and_unseen_combinations_are_counted(rng):
    matrix = normal(rng, 200, 30)
    matrix[:, :3] = 0
    assert of_matrix(matrix).unlit(False) == 3
    matrix[:, 4] = matrix[:, 5] + matrix[:, 6]
    assert of_matrix(matrix).unlit(False) in (4, 5)


@pytest.mark.parametrize(
    ("adjoint", "cause"),
    [
        (lambda y: fft2(y), "adjoint fails the dot test"),
        (lambda y: ifft2(y), "adjoint .* 0.00303 times"),
        (lambda y: 330 * ifft2(y).real, "adjoint fails the dot test"),
        (lambda y: 330 * ifft2(y).ravel(), "adjoint returns 330"),
        (lambda y: y * np.nan, "adjoint function returns NaN"),
    ],
)
def test_a_wrong_adjoint_is_refused(adjoint, cause):
    with pytest.raises(prcli.InputError, match=cause):
        prcli.Linear(fft2, adjoint, SHAPE)


@pytest.mark.parametrize("scale", [1, 1e-12, 1e9])
@pytest.mark.parametrize("precision", ["single", "double"])
def test_auto_recovers_in_any_units(rng, scale, precision):
    operator, field = two_masks(rng, first=scale), smooth_field(rng, SHAPE)
    result = prcli.reconstruct(operator.intensities(field), operator, precision=precision)
    assert result.verdict == "recovered" and error(result.field, field) < 1e-4


def test_the_estimate_holds_with_noise_and_masks_that_absorb(rng):
    operator = two_masks(rng, 8, (24, 27), *rng.uniform(0.4, 1, (2, 8, 24, 27)))
    field = 40 * smooth_field(rng, (24, 27))
    result = prcli.reconstruct(rng.poisson(operator.intensities(field)), operator)
    assert (result.verdict, result.facts["gain"]) == ("recovered", 1)
    assert 0.6 < error(result.field, field) / result.estimated_error < 1.5


@pytest.mark.parametrize(
    "method",
    [
        "ep",
        "lbfgs",
        "altmin",
        "altmin-resampled",
        "wirtinger",
        "block-kaczmarz",
        "hio:50,er",
        "raar:50,er",
        "phasecut",
    ],
)
def test_methods_that_need_only_products_work(rng, method):
    operator, field = two_masks(rng, 14, (7, 8)), smooth_field(rng, (7, 8))
    result = prcli.reconstruct(operator.intensities(field), operator, method)
    assert result.verdict == "recovered" and error(result.field, field) < 1e-3


@pytest.mark.parametrize("method", ["kaczmarz", "phaselift", "cprl", "greedy-phase"])
def test_methods_that_need_the_matrix_are_refused(rng, method):
    operator = two_masks(rng)
    with pytest.raises(prcli.InputError, match=f"{method} needs the operator as a matrix"):
        prcli.reconstruct(operator.intensities(normal(rng, *SHAPE)), operator, method)


@pytest.mark.parametrize("prior", ["real", "nonnegative", "support", "sparsity"])
def test_a_prior_makes_up_for_frames(rng, prior):
    operator, field = two_masks(rng, 2), smooth_field(rng, SHAPE, prior in ("real", "nonnegative"))
    given = {"support": np.broadcast_to(np.arange(22) < 9, SHAPE), "sparsity": 12}.get(prior, True)
    if prior == "support":
        field = field * given
    if prior == "sparsity":
        field.flat[rng.permutation(field.size)[12:]] = 0
    result = prcli.reconstruct(operator.intensities(field), operator, **{prior: given})
    assert result.verdict == "recovered" and error(result.field, field) < 1e-3


def test_an_image_comes_from_two_frames_with_the_prior_of_smoothness(rng):
    operator, field = two_masks(rng, 2, (48, 51)), 30 * smooth_field(rng, (48, 51))
    result = prcli.reconstruct(rng.poisson(operator.intensities(field)), operator, smooth=True)
    assert result.verdict == "recovered" and error(result.field, field) < 0.06


@pytest.mark.parametrize("flaw", ["aperture", "two parts", "repeats", "another"])
def test_an_operator_that_cannot_fix_the_field_gets_no_claim(rng, flaw):
    matrix, field = normal(rng, 160, 20), normal(rng, 20)
    if flaw == "aperture":
        matrix = matrix @ np.fft.ifft(np.fft.fft(np.eye(20)) * (np.arange(20) != 9))
    elif flaw == "two parts":
        matrix[:80, :10] = matrix[80:, 10:] = 0
    elif flaw == "repeats":
        matrix = np.tile(matrix[:32], (5, 1))
    data = abs((normal(rng, 160, 20) if flaw == "another" else matrix) @ field) ** 2
    assert prcli.reconstruct(data, of_matrix(matrix)).verdict != "recovered"


@pytest.mark.parametrize("kind", ["scipy", "sparse", "real", "pylops", "array"])
def test_other_libraries_operators_are_taken_as_they_are(rng, kind):
    matrix, field = normal(rng, 300, 24) * (rng.random((300, 24)) < 0.5), normal(rng, 24)
    if kind == "real":  # whose products would drop an imaginary part
        matrix, field = matrix.real, field.real
    products = (lambda x: matrix @ x.astype(float)), (lambda y: matrix.T @ y.astype(float))
    operator = {
        "scipy": aslinearoperator(matrix),
        "sparse": sparse.csr_array(matrix),
        "real": LinearOperator(matrix.shape, *products, dtype=float),
        "pylops": pylops.MatrixMult(matrix, dtype=matrix.dtype),
        "array": matrix,
    }[kind]
    result = prcli.reconstruct(abs(matrix @ field) ** 2, operator, real=kind == "real")
    assert result.verdict == "recovered" and error(result.field, field) < 1e-4


def test_a_pylops_operator_keeps_its_shapes(rng):
    masks, field = draw_masks(rng, 6, SHAPE), smooth_field(rng, SHAPE)
    lens = pylops.signalprocessing.FFT2D((6, *SHAPE), axes=(1, 2))
    copies = pylops.Sum((6, *SHAPE), axis=0, dtype=complex).H
    operator = lens @ pylops.Diagonal(masks, dtype=complex) @ copies
    result = prcli.reconstruct(abs(fft2(masks * field, norm="ortho")) ** 2, operator)
    assert result.verdict == "recovered" and result.field.shape == SHAPE
    assert error(result.field, field) < 1e-4


def test_a_table_of_shots_goes_through_a_flat_operator(rng):
    matrix, shots = normal(rng, 90, 8), normal(rng, 3, 8)
    result = prcli.reconstruct(abs(shots @ matrix.T) ** 2, aslinearoperator(matrix))
    assert result.verdict == "recovered" and max(map(error, result.field, shots)) < 1e-4


def test_a_subclass_that_changes_the_map_is_honoured_or_refused(rng):
    masks, field = draw_masks(rng, 6, SHAPE), smooth_field(rng, SHAPE)
    plate = np.exp(2j * np.pi * rng.random(SHAPE))

    class Forward(prcli.CodedDiffraction):
        def forward(self, field):
            return super().forward(field * plate)

    class Both(Forward):
        def adjoint(self, waves):
            return super().adjoint(waves) * plate.conj()

    class Same(prcli.CodedDiffraction):
        def forward(self, field):
            return super().forward(field)

    data = Forward(masks).intensities(field)
    with pytest.raises(prcli.InputError, match=r"(?s)Forward overrides forward.*prcli\.Linear"):
        prcli.reconstruct(data, Forward(masks))
    result = prcli.reconstruct(data, Both(masks))
    assert result.verdict == "recovered" and error(result.field, field) < 1e-4
    assert prcli.reconstruct(data, Same(masks)).facts["model"] == "masks"
