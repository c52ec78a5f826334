"""Faults that no term models, made in plain NumPy: the estimate must be near the true error."""

import numpy as np
import pytest
from cases import draw_masks, normal, smooth_field
from scipy import ndimage

import prcli

SHAPE, FRAME, COUNT = (21, 26), (42, 52), 8


def far_field(waves):
    return abs(np.fft.fft2(waves, FRAME, norm="ortho")) ** 2


def stuck_pixels(rng, masks, field):
    """Some of the modulator's pixels keep the phase of the first mask."""
    return far_field(np.where(rng.random(masks.shape) < 0.02, masks[0], masks) * field)


def slow_crystal(rng, masks, field):
    """Each mask is shown before the one before it has faded."""
    return far_field((masks + 0.2 * np.roll(masks, 1, axis=0)) * field)


def turbulence(rng, masks, field):
    """Each frame sees another thin screen of air."""
    screens = ndimage.gaussian_filter(rng.normal(size=masks.shape), (0, 3, 3))
    return far_field(masks * field * np.exp(0.2j * screens / screens.std()))


def bleaching(rng, masks, field):
    """The beam burns one half of the sample as time goes on. The truth is its state midway."""
    loss = np.linspace(-0.3, 0.3, COUNT)[:, None, None] * (np.arange(SHAPE[1]) < SHAPE[1] // 2)
    return far_field(masks * field * (1 - loss))


def second_harmonic(rng, masks, field):
    """Some light has half the wavelength, and so sees twice the masks' phase."""
    return far_field(masks * field) + 0.15 * far_field(masks**2 * field)


def etalon(rng, masks, field):
    """The camera's window makes fine fringes."""
    rows, columns = np.indices(FRAME)
    return far_field(masks * field) * (1 + 0.3 * np.sin(0.9 * rows + 0.5 * columns))


def coherent_stray_light(rng, masks, field):
    """Dust scatters a fixed speckle onto the camera, where it interferes."""
    stray = 0.2 * normal(rng, *SHAPE)
    return far_field(masks * field + stray)


def readout_smear(rng, masks, field):
    """A CCD without a shutter drags charge along its columns."""
    frames = far_field(masks * field)
    return frames + 0.1 * sum(0.7**k * np.roll(frames, k, axis=1) for k in range(1, 9))


def rolling_flicker(rng, masks, field):
    """A rolling shutter and a flickering laser give each row of each frame its own exposure."""
    return far_field(masks * field) * (1 + 0.25 * rng.normal(size=(COUNT, FRAME[0], 1))).clip(0.1)


def soft_saturation(rng, masks, field):
    """The camera's response flattens well below its largest value."""
    frames = far_field(masks * field)
    return np.tanh(frames / frames.mean() / 3)


def barrel_distortion(rng, masks, field):
    """The lens draws the pattern's rim inwards."""
    frames = np.fft.fftshift(far_field(masks * field), (1, 2))
    middle = np.reshape(FRAME, (2, 1, 1)) // 2
    offsets = np.indices(FRAME) - middle
    places = middle + offsets * (1 + 0.03 * (np.sum((offsets / middle) ** 2, axis=0) - 1))
    seen = [ndimage.map_coordinates(frame, places, mode="grid-wrap") for frame in frames]
    return np.fft.ifftshift(seen, (1, 2)).clip(0)


def thick_sample(rng, masks, field):
    """The mask lies some way behind the sample, and the gap wobbles."""
    squares = np.add.outer(*(np.fft.fftfreq(n) ** 2 for n in SHAPE))
    gaps = rng.normal(size=(COUNT, 1, 1))
    moved = np.fft.ifft2(np.fft.fft2(field) * np.exp(12j * (gaps - gaps.mean()) * squares))
    return far_field(masks * moved)


FAULTS = [
    stuck_pixels,
    slow_crystal,
    turbulence,
    bleaching,
    second_harmonic,
    etalon,
    coherent_stray_light,
    readout_smear,
    rolling_flicker,
    soft_saturation,
    barrel_distortion,
    thick_sample,
]


def error_at_any_scale(field, truth):
    best = field * np.vdot(field, truth) / np.vdot(field, field)
    return np.linalg.norm(best - truth) / np.linalg.norm(truth)


def faulty_result(fault, rng, **options):
    masks, field = draw_masks(rng, COUNT, SHAPE, "phase"), smooth_field(rng, SHAPE)
    frames = fault(rng, masks, field)
    frames = 0.37 * rng.poisson(3000 * frames / frames.mean()) + rng.normal(size=frames.shape)
    operator = prcli.CodedDiffraction(masks, FRAME)
    result = prcli.reconstruct(frames, operator, origin="corner", **options)
    return result, error_at_any_scale(result.field, field)


@pytest.mark.parametrize("fault", FAULTS)
def test_the_estimate_is_within_a_factor_of_two(fault, rng):
    result, error = faulty_result(fault, rng)
    assert error > 0.012  # three times what the noise leaves
    assert error / 2 < result.estimated_error < 2 * error


def test_a_fault_is_not_reported_as_photon_noise_and_its_frames_are_named(rng):
    result, _ = faulty_result(bleaching, rng)
    assert result.facts["gain"] is None and result.facts["excess_misfit"] is None
    assert "that is not noise, mostly in frames 0," in result.reason
    size = np.linalg.norm(result.arrays["uncertainty"]) / np.linalg.norm(result.field)
    assert size == pytest.approx(result.estimated_error, rel=0.05)


def test_pixels_of_unequal_gain_are_not_reported_as_photon_noise(rng):
    def fixed_pattern(rng, masks, field):
        return far_field(masks * field) * (1 + 0.05 * rng.normal(size=FRAME))

    result, error = faulty_result(fixed_pattern, rng)
    assert result.facts["gain"] is None and error / 2 < result.estimated_error < 2 * error


def test_a_known_gain_gives_the_misfit_over_the_noise(rng):
    result, _ = faulty_result(turbulence, rng, gain=0.37)
    noise_alone = 0.5 / np.sqrt(3000)  # a count's root has the variance 1/4
    expected = result.facts["corrected_residual"] / noise_alone
    assert result.facts["gain"] == 0.37
    assert result.facts["excess_misfit"] == pytest.approx(expected, rel=0.2)
