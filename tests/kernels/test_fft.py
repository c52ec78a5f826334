import os
import subprocess
import sys

import numpy as np
import pytest

from prcli.kernels.aligned import aligned_zeros
from prcli.kernels.butterflies import RADICES, dft
from prcli.kernels.fft import ColumnFFT, RowFFT
from prcli.kernels.panels import suits_panels
from prcli.simulate.objects import complex_normal

# Panels take the first seven, which have every radix. The rest go to FFTW and to pocketfft.
LENGTHS = [8, 16, 64, 280, 1080, 1144, 1920, 15, 136]


def dense_dft(length, forward):
    turns = np.outer(np.arange(length), np.arange(length)) % length / length
    return np.exp((-2j if forward else 2j) * np.pi * turns) / np.sqrt(length)


def filled(rng, shape, dtype):
    array = aligned_zeros(shape, dtype)
    array[...] = complex_normal(rng, shape)
    return array


def assert_rounding_only(found, expected):
    assert np.linalg.norm(found - expected) < 8 * np.finfo(found.dtype).eps * np.linalg.norm(
        expected
    )


@pytest.mark.parametrize("length", [*RADICES, 6, 9, 17, 30])
def test_a_butterfly_is_the_dense_dft(rng, length):
    points = complex_normal(rng, (length,))
    expected = np.sqrt(length) * dense_dft(length, True) @ points
    assert np.allclose(dft(list(points)), expected, rtol=0, atol=1e-13)


def test_panels_take_only_whole_lines_and_small_factors():
    assert [suits_panels(length, 40) for length in LENGTHS] == [True] * 7 + [False] * 2
    assert not suits_panels(64, 12)


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize(("dtype", "forward"), [("c8", True), ("c8", False), ("c16", True)])
def test_rows_match_the_dense_dft_and_leave_their_neighbours(rng, length, dtype, forward):
    source, wider = filled(rng, (2, 16, length), dtype), filled(rng, (2, 16, length + 8), dtype)
    target, margin = wider[..., :length], wider[..., length:].copy()
    fft = RowFFT(source, target, forward)
    fft(source, target)
    assert_rounding_only(target / fft.norm_factor, source @ dense_dft(length, forward))
    assert np.array_equal(wider[..., length:], margin)


@pytest.mark.parametrize("length", LENGTHS)
@pytest.mark.parametrize(("dtype", "forward"), [("c8", True), ("c8", False), ("c16", True)])
@pytest.mark.parametrize(("count", "missing"), [(40, 0), (8, 3), (5, 3)])
def test_columns_match_the_dense_dft(rng, length, dtype, forward, count, missing):
    matrices = filled(rng, (2, length - missing, count + 9), dtype)
    tiles, columns = filled(rng, (2, count, length), dtype), np.s_[..., 3 : 3 + count]
    fft = ColumnFFT(tiles, aligned_zeros(tiles.shape, dtype), forward)
    dense = fft.norm_factor * dense_dft(length, forward)[: length - missing]

    expected = matrices.astype(complex)
    expected[columns] = dense.conj() @ tiles.swapaxes(1, 2)
    fft.adjoint(tiles, matrices, 3)
    assert_rounding_only(matrices, expected)

    fft(matrices, 3, tiles)  # after the adjoint, whose values must not linger in the padding
    assert_rounding_only(tiles, matrices[columns].swapaxes(1, 2) @ dense)


def test_panels_are_right_on_a_processor_without_wide_vectors(tmp_path):
    script = """
import numpy as np
from prcli.kernels.panels import PanelFFT
rows = np.random.default_rng(0).normal(size=(1, 8, 1680, 2)).view(complex)[..., 0].astype("c8")
spectra = np.empty_like(rows)
PanelFFT(1680, rows.dtype).rows(rows, spectra, True)
print(abs(spectra - np.fft.fft(rows.astype(complex))).max())
"""
    plain = {"NUMBA_CPU_NAME": "generic", "PRCLI_CACHE_DIR": str(tmp_path)}
    for _ in range(2):  # compiled, and then loaded from the cache
        printed = subprocess.check_output([sys.executable, "-c", script], env=os.environ | plain)
        assert float(printed) < 2e-4
