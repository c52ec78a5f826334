import numpy as np
import pytest

from prcli.quality.transfer import resolution, transfer_function


@pytest.mark.parametrize("count", [2, 6])
def test_the_prtf_of_gaussian_phase_errors_has_its_closed_form(count, rng):
    shape = (256, 300)
    radii = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij"))
    deviations = np.sqrt(2) * radii / 0.2  # the mean phasor is 1/e at 0.2 cycles a pixel
    phases = deviations * rng.normal(size=(count, *shape))
    fields = list(np.fft.ifft2(np.exp(1j * phases)))
    frequencies, prtf = transfer_function(fields, np.ones(shape, bool))
    low = frequencies < 0.18
    np.testing.assert_allclose(prtf[low], np.exp(-((frequencies[low] / 0.2) ** 2)), atol=0.1)
    assert resolution(frequencies, prtf) == pytest.approx(5, rel=0.1)


def test_a_dip_is_no_limit_and_no_agreement_has_no_resolution():
    frequencies = np.linspace(0, 0.5, 11)
    assert resolution(frequencies, np.where(np.arange(11) == 4, 0.1, 0.9)) == 2
    assert resolution(frequencies, np.zeros(11)) is None
