import numpy as np
import pytest
from cases import coded, diffract, error
from scipy.optimize import minimize

import prcli

LOSSES = {
    "amplitude": lambda mean, count: (np.sqrt(mean) - np.sqrt(count)) ** 2,
    "poisson": lambda mean, count: mean - count * np.log(mean),
    "gaussian": lambda mean, count: (mean - count) ** 2 / 100,
}


@pytest.mark.parametrize("likelihood", LOSSES)
def test_it_finds_the_optimum_that_scipy_finds(likelihood, rng):
    masks, field, counts = coded(rng, 8, (3, 5), photons=50)
    counts[0, 1] = np.nan

    def loss(parts):
        return np.nansum(
            LOSSES[likelihood](diffract(masks, parts.view(complex).reshape(3, 5)), counts)
        )

    expected = minimize(loss, field.ravel().view(float)).x.view(complex).reshape(3, 5)
    options = {"likelihood": likelihood, "offset": 1e-7}
    result = prcli.reconstruct(counts, prcli.CodedDiffraction(masks), "lbfgs", options=options)
    assert error(result.field, expected) < 0.02 * error(expected, field)


def test_a_nonnegative_fit_is_the_bounded_optimum(rng):
    masks, field, _ = coded(rng, 6, (4, 5), real=True)
    field = 5 * field * (rng.random((4, 5)) < 0.5)
    counts = rng.poisson(diffract(masks, field))

    def loss(values):
        return LOSSES["amplitude"](diffract(masks, values.reshape(4, 5)), counts).sum()

    expected = minimize(loss, field.ravel(), bounds=[(0, None)] * 20, tol=1e-12).x.reshape(4, 5)
    result = prcli.reconstruct(counts, prcli.CodedDiffraction(masks), "lbfgs", nonnegative=True)
    assert (expected == 0).any()
    assert np.linalg.norm(result.field - expected) < 0.03 * error(expected, field) * np.linalg.norm(
        field
    )


def test_it_fits_exposures_when_asked(rng):
    masks, field, intensities = coded(rng, 6)
    exposures = np.array([0.7, 1.3, 1, 0.9, 1.2, 0.9])
    operator, options = prcli.CodedDiffraction(masks), {"exposures": True}
    result = prcli.reconstruct(
        intensities * exposures[:, None, None], operator, "lbfgs", options=options
    )
    np.testing.assert_allclose(result.facts["exposures"], exposures, atol=1e-4)
    assert error(result.field, field) < 1e-4
