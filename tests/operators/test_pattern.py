import functools

import numpy as np
import pytest
from cases import normal
from scipy.linalg import dft

from prcli import InputError, SinglePattern


@pytest.mark.parametrize("shape", [(17,), (5, 6), (3, 4, 5)])
def test_a_pattern_is_the_unitary_dft_of_what_the_support_keeps(shape, rng):
    matrix = functools.reduce(np.kron, (dft(n, "sqrtn") for n in shape))
    operator, support = SinglePattern(shape).prepared(complex, 1), rng.random(shape) < 0.4
    np.testing.assert_allclose(operator.dense(), matrix, atol=1e-12)
    restricted, waves = operator.restricted(support), normal(rng, 1, *shape)
    matrix = matrix * support.ravel()
    np.testing.assert_allclose(restricted.dense(), matrix, atol=1e-12)
    np.testing.assert_allclose(
        restricted.adjoint(waves).ravel(), matrix.conj().T @ waves.ravel(), atol=1e-12
    )


@pytest.mark.parametrize("shape", [(), (4, 0), (2, 2, 2, 2)])
def test_other_shapes_are_refused(shape):
    with pytest.raises(InputError, match="one to three axes"):
        SinglePattern(shape)
