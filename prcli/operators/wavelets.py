"""The Cauchy wavelet transform of a signal: a filter bank that needs no file."""

import numpy as np

from prcli.arrays import Array, Shape, shape_text
from prcli.errors import InputError
from prcli.operators.base import Traits
from prcli.operators.filters import FilterBank

_ORDER = 5  # the order of the Cauchy wavelets, which is d in the paper
_ALIASES = 4  # periods of the spectrum to sum over; the finest wavelet is below 1e-14 beyond them


class CauchyWavelets(FilterBank):
    """`scales` dyadic Cauchy wavelets, the finest first, and then a low-pass filter.

    Waldspurger, d'Aspremont and Mallat (2015), §5.3. Wavelet j, from 1, has the spectrum
    u**5 * exp(5 - 5 * u) for u > 0, where u is the frequency over 5 / 2**j radians a sample;
    sampling folds its tail onto the negative frequencies. The low-pass filter is exp(-2 * u**2),
    with the last wavelet's u. `shape` is the signal's length, or its shape of one axis.

    Args:
        shape: The signal's length.
        scales: How many wavelets, at most log2 of the length.

    Example:
        >>> import prcli
        >>> prcli.CauchyWavelets(128, 4).data_shape
        (5, 128)
    """

    model = "wavelets"
    factor_name = "wavelets"
    traits = Traits("frequencies", narrow_band=True)

    def __init__(self, shape: int | Shape, scales: int) -> None:
        """Compute the frequency responses of the wavelets and of the low-pass filter."""
        shape = tuple(np.atleast_1d(shape).tolist())
        if len(shape) != 1:
            raise InputError(
                f"Cauchy wavelets measure a signal of one axis, not one of {shape_text(shape)}."
                " Give a picture's wavelets as --filters."
            )
        most = int(shape[0]).bit_length() - 1
        if not 1 <= scales <= most:
            raise InputError(
                f"A signal of {shape[0]} samples has room for 1 to {most} wavelets, not {scales}."
            )
        peaks = _ORDER / 2.0 ** np.arange(1, scales + 1)
        frequencies = 2 * np.pi * np.fft.fftfreq(shape[0])
        low_pass = np.exp(-2 * (frequencies / peaks[-1]) ** 2)
        super().__init__(np.stack([*(_cauchy(frequencies, peak) for peak in peaks), low_pass]))


def _cauchy(frequencies: Array, peak: float) -> Array:
    """Return the frequency response of the sampled Cauchy wavelet that peaks at `peak`."""
    u = np.maximum(frequencies + 2 * np.pi * np.arange(_ALIASES + 1)[:, None], 0) / peak
    return np.asarray(np.sum(u**_ORDER * np.exp(_ORDER * (1 - u)), axis=0))
