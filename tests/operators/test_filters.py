import functools

import numpy as np
import pytest
from cases import normal
from scipy.linalg import dft

from prcli import CauchyWavelets, CodedDiffraction, FilterBank, InputError, Matrix


@pytest.mark.parametrize("shape", [(17,), (12,), (5, 6), (3, 4, 5)])
def test_a_filter_bank_is_its_dense_matrix(shape, rng):
    responses, waves = normal(rng, 3, *shape), normal(rng, 3, *shape)
    responses.reshape(3, -1)[:, 1] = 0  # a real field shows this frequency through its negative
    transform = functools.reduce(np.kron, (dft(n, "sqrtn") for n in shape))
    matrix = np.vstack([transform.conj().T * each.ravel() @ transform for each in responses])
    operator = FilterBank(responses)
    np.testing.assert_allclose(operator.dense(), matrix, atol=1e-12)
    np.testing.assert_allclose(operator.adjoint(waves).ravel(), matrix.conj().T @ waves.ravel())
    best = np.linalg.lstsq(matrix, waves.ravel(), rcond=1e-10)[0]
    np.testing.assert_allclose(operator.least_squares(waves).ravel(), best, atol=1e-10)
    stacked = np.vstack([matrix.real, matrix.imag]), np.append(waves.real, waves.imag)
    real = operator.least_squares(waves, real=True).ravel()
    np.testing.assert_allclose(real, np.linalg.lstsq(*stacked)[0], atol=1e-10)
    assert (operator.unlit(real=False), operator.unlit(real=True)) == (1, 0)


@pytest.mark.parametrize("length", [64, 101])
def test_wavelets_are_the_sampled_and_periodised_cauchy_wavelet(length):
    # The inverse Fourier transform of w**5 exp(-w), for w > 0, is a multiple of (1 - i t)**-6.
    times = np.arange(length) + length * np.arange(-300, 301)[:, None]
    impulse = np.eye(length)[0]
    *wavelets, low_pass = CauchyWavelets(length, 4).forward(impulse)
    for scale, taps in enumerate(wavelets, 1):
        expected = np.sum((1 - 1j * times / 2**scale) ** -6.0, axis=0)
        expected *= 120 * np.exp(5) / 5**5 / (2 * np.pi * 2**scale)
        np.testing.assert_allclose(taps, expected, atol=1e-10)
    assert low_pass.sum() == pytest.approx(1)


def test_wavelets_see_every_frequency_of_a_real_signal_about_equally():
    weights = CauchyWavelets((1000,), 7).gram(real=True)
    assert weights.min() > 0.2 * weights.max()


@pytest.mark.parametrize(("shape", "scales"), [((8, 8), 2), ((16,), 5), ((16,), 0)])
def test_wavelets_refuse_pictures_and_scales_that_do_not_fit(shape, scales):
    with pytest.raises(InputError):
        CauchyWavelets(shape, scales)


@pytest.mark.parametrize("kept", [0, 1 << 23])
def test_rows_and_parts_are_those_of_the_dense_matrix(kept, rng, monkeypatch):
    monkeypatch.setattr("prcli.operators.frames._KEPT_ENTRIES", kept)
    factors = normal(rng, 4, 3, 5)
    padded, matrix = CodedDiffraction(factors, (4, 7)), Matrix(normal(rng, 9, 15), (3, 5))
    for operator in (FilterBank(factors), padded, matrix):
        dense = operator.dense()
        natural = np.arange(operator.data_size).reshape(operator.data_shape)
        arranged = dense[operator.arrange(natural, int).ravel()]
        places = rng.integers(operator.data_size, size=11)
        rows, chosen = operator.rows(places)
        np.testing.assert_allclose(rows[chosen], arranged[places], atol=1e-12)
        np.testing.assert_allclose(operator.row_norms(), np.sum(abs(arranged) ** 2, axis=1))
        part = operator.part(slice(1, 3)).dense()
        np.testing.assert_allclose(part, dense[natural[1:3].ravel()], atol=1e-12)
