"""The ways in which a real instrument differs from its description."""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from prcli.arrays import Array, Shape, squared
from prcli.errors import InputError
from prcli.operators.abilities import Imaged, Masked, Propagating, Shiftable
from prcli.operators.base import ForwardModel, Operator
from prcli.operators.scan import Scan
from prcli.simulate.scan_faults import OF_SCANS, scan_intensities

Faults = Mapping[str, float]
_OF_MASKS = {"depth", "gamma", "crosstalk", "zero-order", "absorption", "flicker"}
_OF_THE_CAMERA = {"blur", "nonlinearity", "ghost", "exposures", "background"}
_FLICKER = (-(1.5**0.5), 0.0, 1.5**0.5)  # three states of the modulator, with unit variance


def real_operator(operator: Operator, faults: Faults, flicker: float = 0.0) -> Operator:
    """Return the true operator of a faulty instrument, given the one that describes it.

    `flicker` is added to the modulator's phase depth, in turns.
    """
    if names := sorted(faults.keys() & _OF_MASKS):
        if not isinstance(operator, Masked) or operator.traits.needs_support:
            raise InputError(f"The fault {names[0]} needs masks.")
        operator = operator.with_masks(_real_masks(operator, faults, flicker))
    if "distance" in faults:
        if not isinstance(operator, Propagating):
            raise InputError("The fault distance needs --model near-field.")
        operator = operator.at_distances(operator.distances * faults["distance"])
    if "shifts" in faults:
        if not isinstance(operator, Shiftable) or operator.frames < 2:
            raise InputError("The fault shifts needs two or more frames, with masks or distances.")
        steps = _uneven_steps(operator.frames, len(operator.data_shape) - 1)
        operator = operator.shifted(faults["shifts"] * steps / steps.std())
    if faults.keys() & {"rotation", "scale"}:
        if not isinstance(operator, Imaged) or len(operator.field_shape) != 2:
            raise InputError("The faults rotation and scale need masks of two axes.")
        turn, scale = np.radians(faults.get("rotation", 0)), faults.get("scale", 1)
        operator = operator.with_camera(
            replace(operator.nominal_camera(False), rotation=turn, scale=scale)
        )
    return operator


def _real_masks(operator: Masked, faults: Faults, flicker: float) -> Array:
    """Return the masks that a faulty modulator displays in place of the stated ones.

    Its faults are phase depth, flicker, gamma, crosstalk, absorption and a zero order.
    """
    from scipy.ndimage import gaussian_filter

    masks = operator.masks
    levels = np.angle(masks) / (2 * np.pi) % 1 if operator.turns is None else operator.turns
    levels = levels.reshape(masks.shape).clip(0)
    phase = 2 * np.pi * (faults.get("depth", 1) + flicker) * levels ** faults.get("gamma", 1)
    phase = gaussian_filter(phase, faults.get("crosstalk", 0), axes=range(1, masks.ndim))
    passed = 1 - faults.get("absorption", 0) * np.sin(np.pi * levels) ** 2
    passed /= np.sqrt(np.mean(passed**2))  # an even loss would only scale the field
    real = abs(masks) * passed * np.exp(1j * phase) + faults.get("zero-order", 0) * abs(masks).max()
    return np.asarray(real, operator.dtype)


def _uneven_steps(count: int, axes: int) -> Array:
    """Return fixed, irregular values of about unit size, whose columns each have a mean of 0."""
    steps = np.cos(2.4 * np.outer(np.arange(count), 1 + 0.7 * np.arange(axes)))
    return np.asarray(steps - steps.mean(axis=0))


def _envelope(operator: ForwardModel, width: float) -> Array:
    """Return the sinc² envelope that a modulator's square pixels put on the central order."""
    if not operator.traits.exposures:
        raise InputError("The fault envelope needs frames from a camera, which this model lacks.")
    lines = [np.sinc(width * np.fft.fftfreq(n)) ** 2 for n in operator.data_shape[1:]]
    gains = functools.reduce(np.multiply.outer, lines)
    return np.asarray(gains if operator.traits.far_field else np.fft.fftshift(gains))


def aberrated_beam(shape: Shape, radians: float) -> Array:
    """Return a Gaussian beam with defocus, astigmatism and coma of about this size at the edges."""
    places = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij", sparse=True)
    radii = sum(each**2 for each in places)
    phase = radii + places[0] ** 2 / 2 + places[-1] * (radii - 1) / 2
    return np.asarray(np.exp(-radii / 2 + 0.5j * radians * phase))


def seen_intensities(operator: ForwardModel, field: Array, faults: Faults) -> Array:
    """Return the intensities that an instrument with these faults records, before any noise."""
    if isinstance(operator, Scan):
        if names := sorted(faults.keys() - _OF_THE_CAMERA - OF_SCANS):
            raise InputError(f"A scan has no fault {names[0]}.")
        frames = scan_intensities(operator, field, faults)
    elif names := sorted(faults.keys() & OF_SCANS):
        raise InputError(f"The fault {names[0]} needs --model scan.")
    else:
        assert isinstance(operator, Operator)
        states = _FLICKER if "flicker" in faults else (0.0,)
        operators = (
            real_operator(operator, faults, each * faults.get("flicker", 0)) for each in states
        )
        frames = np.mean([squared(each.forward(field)) for each in operators], axis=0)
    if "envelope" in faults:
        dimmed = frames * _envelope(operator, faults["envelope"])
        frames = dimmed * (frames.sum() / dimmed.sum())
    if "blur" in faults:
        from scipy.ndimage import gaussian_filter

        mode = "wrap" if operator.traits.far_field else "reflect"
        frames = gaussian_filter(frames, faults["blur"], mode=mode, axes=range(1, frames.ndim))
    mean = frames.mean()
    if "nonlinearity" in faults:
        frames = frames ** faults["nonlinearity"]
        frames *= mean / frames.mean()
    if "ghost" in faults:
        frames[1:] += faults["ghost"] * (frames[:-1] - frames[1:])
    if "exposures" in faults:
        factors = 1 + faults["exposures"] * _uneven_steps(len(frames), 1)
        frames *= factors.reshape(-1, *[1] * (frames.ndim - 1))
    return np.asarray(frames + faults.get("background", 0) * mean)
