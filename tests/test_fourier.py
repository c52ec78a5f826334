import numpy as np
import pytest
from cases import normal
from scipy.ndimage import fourier_shift

from prcli.fourier import centring_shift, registered


@pytest.mark.parametrize("shape", [(31,), (24, 33), (9, 12, 14)])
@pytest.mark.parametrize("twin", [False, True])
def test_shift_twin_and_phase_are_undone(shape, twin, rng):
    field = normal(rng, *shape)
    for shift in rng.uniform(-4, 4, len(shape)), np.full(len(shape), 0.5):
        moved = np.fft.ifftn(fourier_shift(np.fft.fftn(field), shift)) * np.exp(2j)
        moved = np.fft.ifftn(np.fft.fftn(moved).conj()) if twin else moved
        np.testing.assert_allclose(registered(moved, field), field, atol=1e-7)


def test_a_different_field_stays_different(rng):
    first, second = normal(rng, 2, 20, 21)
    assert np.linalg.norm(registered(first, second) - second) > 1.2 * np.linalg.norm(second)


def test_an_object_across_the_edge_is_centred():
    field = np.zeros((20, 15))
    field[np.ix_([19, 0, 1], [13, 14, 0])] = 1
    assert np.roll(field, centring_shift(field), (0, 1))[9:12, 6:9].all()
