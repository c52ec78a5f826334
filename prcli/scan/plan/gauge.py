"""Fixes the gauge freedoms of a scan: the shift, phase ramp, scale and twin that no frame shows."""

from dataclasses import replace

import numpy as np

from prcli.arrays import Array, squared
from prcli.fourier import centroid, ramp, strongest_ramp
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.motion import Drifts

# This percentile of the lit field's amplitudes is taken as transparent, and set to 1.
_TRANSPARENT_PERCENTILE = 90


def centred(estimate: ScanEstimate) -> ScanEstimate:
    """Shift a far field's probe to the middle of its window, and the field by the same pixels."""
    middle = np.array(estimate.intensity.shape) // 2
    shift = np.rint(middle - centroid(estimate.intensity)).astype(int)
    if not shift.any():
        return estimate
    probe, field = np.roll(estimate.probe, shift, (1, 2)), np.roll(estimate.field, shift, (0, 1))
    return replace(estimate, probe=probe, field=field)


def levelled(estimate: ScanEstimate) -> ScanEstimate:
    """Remove the field's linear phase ramp, and multiply the probe by it instead."""
    field, probe = estimate.field, estimate.probe
    slopes = strongest_ramp(field * estimate.lit)
    return replace(
        estimate,
        field=field * ramp(field.shape, -slopes).astype(field.dtype),
        probe=probe * ramp(probe.shape[1:], slopes).astype(probe.dtype),
    )


def smooth_in_time(estimate: ScanEstimate, times: Array) -> ScanEstimate:
    """Make the fitted tilts of the probe a smooth function of time, without changing any frame.

    Tilts in proportion to the scan position are equivalent to a quadratic phase on the field and
    the probe, so this exchanges the one for the other.
    """
    if estimate.pointing is None:
        return estimate
    places = estimate.positions - estimate.positions.mean(axis=0)
    drifts = Drifts(times, places)
    wanted = drifts.projected(estimate.pointing) + places @ drifts.curvature_for(estimate.pointing)
    curvature = np.linalg.lstsq(places, wanted - estimate.pointing, rcond=1e-6)[0]
    curvature, middle = (curvature + curvature.T) / 2, np.array(estimate.intensity.shape) // 2

    def bent(values: Array, centre: Array, sign: int) -> Array:
        """Multiply an array by the quadratic phase about `centre`, or by its conjugate."""
        y, x = np.ogrid[: values.shape[-2], : values.shape[-1]]
        y, x = y - centre[0], x - centre[1]
        phase = curvature[0, 0] * y**2 / 2 + curvature[0, 1] * y * x + curvature[1, 1] * x**2 / 2
        return np.asarray(values * np.exp(sign * 1j * phase), values.dtype)

    return replace(
        estimate,
        field=bent(estimate.field, estimate.positions.mean(axis=0) + middle, -1),
        probe=bent(estimate.probe, middle, 1),
        pointing=estimate.pointing + places @ curvature,
    )


def normalised(estimate: ScanEstimate) -> ScanEstimate:
    """Scale the field so that its most transparent parts have amplitude 1 and its mean phase is 0.

    The probe takes the inverse factor, so no frame changes.
    """
    values = estimate.field[estimate.lit]
    size = float(np.percentile(abs(values), _TRANSPARENT_PERCENTILE)) or 1.0
    factor = complex(np.exp(1j * np.angle(values.sum()))) * size
    return replace(estimate, field=estimate.field / factor, probe=estimate.probe * factor)


def twin(estimate: ScanEstimate) -> ScanEstimate:
    """Return the twin solution, rotated by 180 degrees and conjugated: it has the same frames."""
    room = np.subtract(estimate.field.shape, estimate.probe.shape[1:])
    return replace(
        estimate,
        field=estimate.field[::-1, ::-1].conj(),
        probe=estimate.probe[:, ::-1, ::-1].conj(),
        positions=room - estimate.positions,
    )


def divergence(estimate: ScanEstimate) -> float:
    """Measure on which side of its focus the probe is: 1 far downstream, -1 far upstream, 0 in it.

    This is the correlation coefficient between position and direction of the main mode's rays.
    """
    probe = estimate.probe[0].astype(complex)
    light, spectrum = squared(probe) / squared(probe).sum(), np.fft.fft2(probe)
    products = spreads = fans = 0.0
    for axis, places in enumerate(np.indices(probe.shape)):
        radians = np.expand_dims(2 * np.pi * np.fft.fftfreq(probe.shape[axis]), 1 - axis)
        radians = radians - np.sum(squared(spectrum) * radians) / squared(spectrum).sum()
        rays = np.fft.ifft2(spectrum * radians) / np.linalg.norm(probe)
        places = places - np.sum(light * places)
        products += np.vdot(probe * places, rays).real / np.linalg.norm(probe)
        spreads, fans = spreads + np.sum(light * places**2), fans + squared(rays).sum()
    return float(products / np.sqrt(spreads * fans + 1e-300))
