import numpy as np
import pytest
from cases import normal
from scipy.special import i0e, i1e, xlogy

from prcli.kernels import detector

LOSSES = {
    "amplitude": (detector.amplitude_gradient, lambda mean, count: (mean**0.5 - count**0.5) ** 2),
    "intensity": (detector.intensity_gradient, lambda mean, count: (mean - count) ** 2 / 2),
    "poisson": (
        lambda wave, data: detector.poisson_gradient(wave, data, 0.01),
        lambda mean, count: mean - count + xlogy(count + 0.01, (count + 0.01) / (mean + 0.01)),
    ),
}


def test_the_bessel_gap_matches_scipy():
    kappas = np.concatenate([[0], np.logspace(-4, 6, 400)])
    gaps = [detector.bessel_gap(kappa) for kappa in kappas]
    np.testing.assert_allclose(gaps, 1 - i1e(kappas) / i0e(kappas), rtol=3e-5)


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_matches_its_formula_and_its_gradient_finite_differences(name, rng):
    loop, formula = LOSSES[name]
    wave, direction = 3 * normal(rng, 2, 101)
    counts = rng.poisson(rng.choice([0.1, 5, 300], 101)).astype(float)
    measured = rng.random(101) > 0.2

    def loss(at):
        return formula(abs(at) ** 2, counts)[measured].sum()

    gradient = wave.copy()
    misfit, value, radial = loop(gradient, np.where(measured, counts**0.5, detector.UNMEASURED))
    slope = (loss(wave + 1e-6 * direction) - loss(wave - 1e-6 * direction)) / 2e-6
    assert value == pytest.approx(loss(wave), rel=1e-6)
    assert 2 * np.vdot(gradient, direction).real == pytest.approx(slope, rel=1e-5)
    assert radial == pytest.approx(np.vdot(gradient, wave).real)
    assert misfit == pytest.approx(((abs(wave) - counts**0.5) ** 2)[measured].sum())
    assert not gradient[~measured].any()


@pytest.mark.parametrize(("real", "most"), [(np.float32, 3e-6), (np.float64, 1e-7)])
def test_the_deviance_is_accurate_however_near_or_far_the_mean_is(rng, real, most):
    counts = (10 ** rng.uniform(-8, 8, 600)).astype(real)
    logs = rng.choice([-1, 1], 600) * 10 ** rng.uniform(-3, 1.5, 600)
    means = (counts * np.exp(logs)).astype(real)
    found = [detector.deviance(*each) for each in zip(counts, means, means - counts, strict=True)]
    logs = np.log(means.astype(float) / counts)
    np.testing.assert_allclose(found, counts * (np.expm1(logs) - logs), rtol=most)
    assert detector.deviance(real(0), real(3), real(3)) == 3
