"""--na: a stack of a point gives the lens's pupil and its aberrations."""

import numpy as np
import pytest
from cases import failed_check

import prcli
from prcli.arrays import distance
from prcli.errors import InputError
from prcli.pictures.report.pupil import pupil_panels
from prcli.pictures.wavefront import TERMS, Wavefront, zernike
from prcli.simulate.objects import diatom

SHAPE, NA, LIGHT = (45, 52), 0.8, (0.52, 0.16)
PLANES = np.linspace(-1.2, 1.2, 7)
RADII = np.multiply(SHAPE, LIGHT[1] * NA / LIGHT[0])
Y, X = np.meshgrid(
    *((np.arange(n) - n // 2) / r for n, r in zip(SHAPE, RADII, strict=True)), indexing="ij"
)
R2 = X**2 + Y**2
ABERRATIONS = {"astigmatism 0°": 0.1, "coma y": -0.07, "spherical": 0.06}
WAVES = (
    0.1 * 6**0.5 * (X**2 - Y**2)
    - 0.07 * 8**0.5 * (3 * R2 - 2) * Y
    + 0.06 * 5**0.5 * (6 * R2**2 - 6 * R2 + 1)
)
PUPIL = (R2 <= 1) * np.exp(2j * np.pi * (WAVES + 0.9 * X))


def stack(rng, background):
    """Defocus the pupil, and let the lens transform it."""
    lag = 2 * np.pi / LIGHT[0] * np.sqrt((1 - NA**2 * R2).clip(0))
    pupils = np.fft.ifftshift(PUPIL * np.exp(1j * lag * PLANES[:, None, None]), (1, 2))
    frames = 1000 * abs(np.fft.fftshift(np.fft.fft2(pupils, norm="ortho"), (1, 2))) ** 2
    return rng.poisson(frames + background)


def test_a_point_on_a_background_gives_its_pupil_and_its_aberrations(rng):
    result = prcli.reconstruct(stack(rng, 300), prcli.NearField(SHAPE, PLANES, *LIGHT, na=NA))
    assert (result.verdict, result.facts["unlit_pixels"]) == ("recovered", 0)
    assert result.facts["calibration"]["background"]["level"] == pytest.approx(300, abs=2)
    assert distance(result.arrays["pupil"], 1000**0.5 * PUPIL) < 0.08
    found = Wavefront.of(result.arrays["pupil"], result.facts["pupil_radius"]).coefficients
    assert found == pytest.approx([ABERRATIONS.get(term[0], 0) for term in TERMS], abs=0.004)
    assert [panel.title for panel in pupil_panels(result)] == ["Pupil"]


def test_an_uneven_background_is_covered_and_named(rng):
    patches = 300 + 40 * np.cos(X + 2 * Y + np.arange(7)[:, None, None])
    result = prcli.reconstruct(stack(rng, patches), prcli.NearField(SHAPE, PLANES, *LIGHT, na=NA))
    assert result.verdict == "uncertain"
    assert failed_check(result) == "rough_terms" and "uneven" in result.reason
    assert distance(result.arrays["pupil"], 1000**0.5 * PUPIL) < 0.25


@pytest.mark.parametrize("smooth", [False, True])
def test_an_extended_object_stays_within_the_aperture(smooth, rng):
    operator = prcli.NearField(SHAPE, 3 * PLANES, *LIGHT, na=NA)
    truth = 30 * np.fft.ifft2(np.fft.fft2(diatom(SHAPE)) * np.fft.ifftshift(R2 <= 1))
    frames = rng.poisson(abs(operator.forward(truth)) ** 2)
    result = prcli.reconstruct(frames, operator, smooth=smooth)
    spectrum = np.fft.fftshift(abs(np.fft.fft2(result.field)))
    assert spectrum[R2 > 1].max() < 1e-5 * spectrum.max()
    assert distance(result.field, truth) < 0.03
    assert not result.facts["calibration"]
    assert not pupil_panels(result)


def test_zernike_polynomials_are_orthonormal():
    y, x = np.mgrid[-1:1:301j, -1:1:301j]
    disc = (x + 1j * y)[x**2 + y**2 <= 1]
    basis = np.array([zernike(*term[1:], disc) for term in TERMS])
    assert basis @ basis.T / disc.size == pytest.approx(np.eye(len(TERMS)), abs=0.01)


def test_an_immersion_lens_is_told_what_to_give():
    with pytest.raises(InputError, match="refractive index"):
        prcli.NearField(SHAPE, PLANES, *LIGHT, na=1.4)
