"""The scan engine's FFTs and its loops over frames, against dense matrices and plain NumPy."""

import numpy as np
import pytest
from scipy.linalg import dft

from prcli.kernels import scan_frames
from prcli.kernels.scan_engine import ScanEngine
from prcli.kernels.strips import add_strips, cut_strips, in_strips, zero_strips
from prcli.scan.frames.survey import unlikeness
from prcli.simulate.objects import complex_normal

# They have every radix, strips that are not full, and primes for Bluestein's algorithm.
SHAPES = [(8, 9), (64, 16), (35, 22), (39, 100), (17, 257), (127, 46)]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_spectra_are_the_dense_dft_transposed(rng, shape, dtype):
    engine = ScanEngine(shape, None, dtype, 1)
    probes = complex_normal(rng, (2, *shape)).astype(dtype)
    down, across = (dft(length, "sqrtn") for length in shape)
    expected = (down @ probes @ across).swapaxes(1, 2)
    most = 1e-12 if dtype is np.complex128 else 3e-6
    engine.spectra(np.full_like(probes, np.nan))  # which must leave nothing in the work arrays
    assert abs(engine.spectra(probes) - expected).max() < most
    assert abs(engine.probes(expected) - probes).max() < most


@pytest.mark.parametrize("shape", [(8, 16), (13, 21)])
def test_windows_are_cut_and_added_back_up_to_the_edge_and_no_further(rng, shape):
    guarded = complex_normal(rng, (32, 27)).astype(np.complex64)
    field, expected = guarded[1:-1], guarded.copy()
    corners = np.array([(0, 0), (3, 5), np.subtract(field.shape, shape)])
    boxes = [tuple(map(slice, corner, corner + shape)) for corner in corners]
    windows = np.array([field[box] for box in boxes])

    strips = zero_strips(windows.shape, field.dtype)
    cut_strips(field, corners, shape, strips)
    assert np.array_equal(strips, in_strips(windows))
    assert np.array_equal(strips[1, 1, 8:16], windows[1, 1, 8:16])

    add_strips(field, corners, shape, strips)
    for box, window in zip(boxes, windows, strict=True):
        expected[1:-1][box] += window
    assert np.array_equal(guarded, expected)


def test_a_survey_skips_what_is_unmeasured_and_counts_negative_values_as_zero():
    totals, counts, tops = sums = np.ones((3, 6))
    raw = np.array([4, np.nan, -2.5, np.inf, 0.5, 0], np.float32)
    assert scan_frames.survey_frame(raw, *sums) == (2, 1)
    assert totals.tolist() == [5, 1, 1, 1, 1.5, 1]
    assert counts.tolist() == [2, 1, 2, 1, 2, 2]
    assert tops.tolist() == [4, 1, 1, 1, 1, 1]


@pytest.mark.parametrize("unmeasured", [0, 0.3, 0.99])
def test_unlikeness_is_the_trimmed_residual_of_a_least_squares_fit(rng, unmeasured):
    reference = rng.random((91, 77))
    frame = np.sqrt(rng.poisson(9 * reference**2)).astype(np.float32)
    frame[rng.random(frame.shape) < unmeasured] = np.nan
    known = np.isfinite(frame)
    fitted = reference[known] * np.linalg.lstsq(reference[known, None], frame[known])[0]
    kept = np.sort((frame[known] - fitted) ** 2)[: int(0.99 * known.sum())]
    assert unlikeness(frame, reference) == pytest.approx(kept.sum() / np.sum(fitted**2))
    assert unlikeness(0 * frame, reference) == unlikeness(np.nan * frame, reference) == np.inf


@pytest.mark.parametrize(("dtype", "mark"), [(np.uint16, 65535.0), (np.float32, 2.0**100)])
def test_the_statistics_of_a_packed_frame_leave_out_its_marked_pixels(rng, dtype, mark):
    known, pattern = rng.random(101) > 0.2, rng.random(101)
    packed = np.where(known, rng.poisson(5, 101), mark).astype(dtype)
    amplitudes = known * np.sqrt(packed / 4, dtype=float)

    moments = np.zeros((3, 101))
    energy = scan_frames.add_moments(packed, 0.25, mark, moments)
    assert np.allclose(moments, [known, amplitudes, amplitudes**2])
    assert energy == pytest.approx(np.sum(amplitudes**2))

    direction = known * pattern / np.linalg.norm(known * pattern)
    projected = scan_frames.projected_energy(packed, 0.25, mark, pattern)
    assert projected == pytest.approx((amplitudes @ direction) ** 2)

    fitted, excess = (pattern**2).astype(np.float32), np.empty(101, np.float32)
    scan_frames.amplitude_excess(packed, 0.25, mark, fitted, excess)
    assert np.allclose([fitted, excess], [pattern, known * (amplitudes - pattern)], atol=1e-6)
