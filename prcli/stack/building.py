"""Makes one request for each colour channel or shot, from cleaned frames and their operator."""

from dataclasses import replace
from typing import cast

import numpy as np

from prcli.arrays import Array, Shape, shape_text
from prcli.detector.frames import Frames
from prcli.errors import InputError
from prcli.fourier import tilted
from prcli.job import Inputs
from prcli.operators.abilities import Imaged, Propagating, padding, visible
from prcli.operators.base import Operator
from prcli.problem.constraints import Constraints
from prcli.problem.terms.registry import TERMS, Calibration, find_term
from prcli.result import FAILED, INTERRUPTED
from prcli.solvers.registry import parse_chain
from prcli.stack.pixel_sizes import field_pixel_size
from prcli.stack.request import Request


def requests_of(inputs: Inputs, operator: Operator) -> list[Request]:
    """Build one request for each colour channel or shot, and check the fields given with them."""
    settings, frames, channels = inputs.settings, inputs.frames, inputs.frames.channels
    if settings.solver.scheduler:
        raise InputError(
            f"--scheduler spreads the frames of one scan, but {frames.name} is not a scan. Leave it"
            " out, or spread many reconstructions with prcli batch --scheduler."
        )
    model, support = settings.model, _given_field(inputs, "support", operator, (0, 1))
    real = model.real or model.nonnegative
    constraints = Constraints(real, model.nonnegative, support, model.sparsity, model.basis)
    calibration, origin, notes = _calibration(inputs)
    _require_reference_fits(inputs, operator)
    return [
        Request(
            _padded(intensities, operator),
            operator,
            constraints,
            settings,
            origin,
            start=_given_field(inputs, "start", operator, (channel, len(channels))),
            truth=_given_field(inputs, "truth", operator, (channel, len(channels))),
            prepared=inputs.cache,
            pixel_size=field_pixel_size(settings, frames, operator),
            notes=(*inputs.notes, *frames.notes, *notes),
            warnings=tuple(frames.warnings),
            calibration=calibration,
            shot=frames.shots,
            guesses=frames.guesses,
            equal_phases=_equal_phases(inputs, intensities.shape, operator),
        )
        for channel, intensities in enumerate(channels)
    ]


def with_padding(request: Request, pixels: int) -> Request:
    """Return an unpadded near-field request with this many unmeasured pixels on every side."""
    operator = cast(Propagating, request.operator).with_padding(pixels)
    support, start = (
        None if field is None else _extended(field, operator)
        for field in (request.constraints.support, request.start)
    )
    labels = request.equal_phases
    return replace(
        request,
        equal_phases=None if labels is None else _padded(labels, operator, unseen=0),
        intensities=_padded(request.intensities, operator),
        operator=operator,
        constraints=replace(request.constraints, support=support),
        start=start,
        prepared={},
    )


def with_fractional_centre(request: Request, frames: Frames) -> Request:
    """Return the request adjusted for a beam centre that lies between pixels.

    The field is then fitted with a phase ramp, which is removed from the result. Where the
    constraints or the geometry rule that out, a warning says that the centre was rounded.
    """
    shifts = frames.off_centre
    if not any(shifts):
        return request
    operator, constraints = request.operator, request.constraints
    is_turned = request.settings.solver.orientation != "none"
    is_scaled = isinstance(operator, Imaged) and operator.camera is not None
    if constraints.real or constraints.basis or is_turned or is_scaled:
        warning = "With these options --center is rounded to a whole pixel, which tilts the phase."
        guesses = (*request.guesses, "the beam centre is a whole pixel")
        return replace(request, warnings=(*request.warnings, warning), guesses=guesses)
    start, truth = (
        None if field is None else tilted(field + 0j, operator.data_shape[1:], shifts)
        for field in (request.start, request.truth)
    )
    return replace(request, start=start, truth=truth, off_centre=shifts)


def _calibration(inputs: Inputs) -> tuple[Calibration, str | None, list[str]]:
    """Return the calibration terms to fit and to hold, the frames' origin if known, and notes.

    The held terms come from the earlier result that --calibration names.
    """
    held = {
        name: term
        for name, term in inputs.earlier.get("calibration", {}).items()
        if name not in TERMS or not find_term(name).per_frame
    }
    calibration, origin = inputs.settings.solver.terms()._replace(held=held), inputs.frames.origin
    if inputs.earlier.get("verdict") in (FAILED, INTERRUPTED):
        raise InputError(
            f"The result given as --calibration is marked {inputs.earlier['verdict']}."
            " Give one that fits its data."
        )
    if foreign := [name for name in held if name not in TERMS]:
        raise InputError(
            f"--calibration is the result of another model ({inputs.earlier['model']}), whose"
            f" {foreign[0]} this set-up lacks. Give a result of this instrument, or leave it out."
        )
    if held.keys() & {"rotation", "scale", "envelope"}:  # each is placed about the origin
        origin = origin or inputs.earlier["origin"]
    return (
        calibration,
        origin,
        ["The --calibration result has no reusable terms."] if inputs.earlier and not held else [],
    )


def _equal_phases(inputs: Inputs, shape: Shape, operator: Operator) -> Array | None:
    """Check the labels of --equal-phases, and return them in the shape of the padded frames."""
    if (loaded := inputs.fields.get("equal phases")) is None:
        return None
    labels, detector = loaded.values, inputs.settings.detector
    if not any(each.takes_equal_phases for each, _ in parse_chain(inputs.settings.solver.method)):
        raise InputError("--equal-phases needs --method phasecut or greedy-phase.")
    if np.iscomplexobj(labels) or (labels != np.round(labels)).any():
        raise InputError(f"{loaded.name} must hold whole numbers, one for each measurement.")
    if detector.crop or detector.bin or detector.center:
        raise InputError(
            "--crop, --bin and --center would move the frames against --equal-phases."
            " Prepare both files alike, and leave those options out."
        )
    if np.squeeze(labels).shape != tuple(n for n in shape if n > 1):
        raise InputError(
            f"{loaded.name} is {shape_text(labels.shape)}, but the intensities are"
            f" {shape_text(shape)}. --equal-phases needs a number for each of them."
        )
    return _padded(labels.reshape(shape).astype(np.int64), operator, unseen=0)


def _require_reference_fits(inputs: Inputs, operator: Operator) -> None:
    """Raise InputError unless --reference holds one field, or one for each channel or shot."""
    if (reference := inputs.fields.get("reference")) is None:
        return
    shape, frames = visible(operator, np.broadcast_to(0, operator.field_shape)).shape, inputs.frames
    several = frames.shots or len(frames.channels) > 1
    allowed = [shape, *[(1, *shape), (len(frames.channels), *shape)] * several]
    if reference.values.shape not in allowed:
        raise InputError(
            f"{reference.name} is {shape_text(reference.values.shape)}, but the field is"
            f" {shape_text(shape)}. Reconstruct both with the same options."
        )


def _given_field(
    inputs: Inputs, role: str, operator: Operator, channel: tuple[int, int]
) -> Array | None:
    """Return the user's support, start or truth in the field's shape, or None if not given.

    `channel` is (index, count). Axes of length 1, which files lose, are restored, and the field of
    a matrix may be stored flat or as a picture. All but the truth are extended into any padding.
    """
    if (loaded := inputs.fields.get(role)) is None:
        return None
    shape, values = visible(operator, np.broadcast_to(0, operator.field_shape)).shape, loaded.values
    if values.shape == operator.field_shape and role != "truth":
        return values
    if len(values) == channel[1] > 1 and values[0].size == np.prod(shape):
        values = values[channel[0]]
    loose = (
        values.shape == tuple(n for n in shape if n > 1)
        or len(operator.data_shape) == 1
        or values.ndim == 1
    )
    if values.shape != shape and not (loose and values.size == np.prod(shape)):
        raise InputError(
            f"{loaded.name} is {shape_text(values.shape)}, but the field is {shape_text(shape)}.\n"
            "They must have the same shape."
        )
    if role == "truth":
        return values.reshape(shape)
    return _extended(values.reshape(shape), operator)


def _extended(field: Array, operator: Operator) -> Array:
    """Extend a field into the operator's padding by repeating its edge values.

    The padding follows the visible part along each axis, and wraps round to its start.
    """
    if field.shape == operator.field_shape:
        return field
    extended = np.pad(field, padding(operator), "edge")
    return np.roll(extended, -padding(operator), tuple(range(field.ndim)))


def _padded(intensities: Array, operator: Operator, unseen: float = np.nan) -> Array:
    """Extend each frame to the operator's padded shape, with the value `unseen`.

    Frames of an unexpected shape are returned unchanged, and refused later.
    """
    margin = 2 * padding(operator)
    seen = (operator.frames, *(n - margin for n in operator.data_shape[1:]))
    if not margin or intensities.shape != seen:
        return intensities
    return np.pad(intensities, [(0, 0), *[(0, margin)] * (len(seen) - 1)], constant_values=unseen)
