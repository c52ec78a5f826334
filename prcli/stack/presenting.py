"""Converts what the solvers and the verdict found to the user's units and conventions."""

import cmath
import math
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.detector.origin import CENTER, CORNER, Origin, for_centred_frames
from prcli.fourier import tilted
from prcli.job import FittedTerm, NoiseLevel, Presented
from prcli.kernels.detector import MEASURED_ABOVE
from prcli.operators.abilities import Imaged, Propagating, visible
from prcli.operators.base import Operator
from prcli.plans.solution import EXACT
from prcli.problem.problem import Problem
from prcli.quality.alignment import with_fixed_phase
from prcli.quality.checks import Judgement
from prcli.result import FAILED, RECOVERED
from prcli.stack.outcome import Outcome
from prcli.stack.pixel_sizes import pixel_aspect
from prcli.stack.request import Request

_STRONG_TILT = 1.5  # turns of phase across the field, from which a note mentions the tilt
_ALIGNED = 0.5  # the correlation of neighbouring pixels above which a field's tilt is measurable
_SHOWN_PIXELS = 1 << 16  # the most that are stored of each frame for the report
_SHOWN_MEASUREMENTS = 1 << 20  # frames with more than this in all are not computed just for show


def presented(outcome: Outcome, judgement: Judgement) -> Presented:
    """Assemble a stack's result: the field in the user's units, with facts, arrays and notes."""
    request, given, solution = outcome.request, outcome.given, outcome.solution
    operator, problem, fits = given.operator, solution.problem, judgement.verdict != FAILED
    origin = outcome.origin
    for term in solution.terms:
        if term.shows_centred_frames is not None:
            origin = origin.by_trial_fits(CENTER if term.shows_centred_frames else CORNER)
    if fits and not given.constraints.basis:
        origin = origin.by_field(outcome.field)
    recentred = origin.place == CENTER != outcome.origin.place
    field = _untilted(request, operator, outcome.field, recentred)

    notes, warnings = [*_notes(outcome), *origin.notes], _warnings(outcome, judgement)
    if fits:
        warnings += origin.warnings
    if fits and isinstance(operator, Imaged) and operator.frames > 1:
        notes += _tilt_notes(field)
    barely_lit = solution.damping.count if solution.damping else 0
    if barely_lit and judgement.verdict == RECOVERED:
        judgement = judgement.with_clause(", where it is well lit")

    field = with_fixed_phase(visible(operator, field), given.constraints.real)
    field = _in_user_units(given, field)
    residual = corrected = solution.fit.residual
    if solution.terms or solution.damping:  # `residual` is defined without any term
        residual = solution.kept(given).residual(outcome.field)
    if solution.damping:
        corrected = problem.residual(outcome.field)
    extras = {k: v for k, v in solution.fit.extras.items() if not isinstance(v, np.ndarray)}
    return Presented(
        field=field,
        judgement=judgement,
        operator=operator,
        residual=residual,
        corrected_residual=corrected,
        energy=given.energy * given.unit**2,
        stop=solution.fit.stop,
        double=operator.dtype == np.complex128,
        threads=operator.threads,
        ambiguities=operator.ambiguities,
        origin=(origin.place or CORNER) if operator.traits.far_field else None,
        orientation=outcome.convention.orientation,
        measurements=problem.count,
        unknowns=problem.unknowns,
        unlit_pixels=problem.unlit,
        hot_pixels=given.count - problem.count,
        noise=_noise(outcome, judgement),
        terms={term.name: FittedTerm(term.report(), term.describe()) for term in solution.terms},
        pixel_size=request.pixel_size,
        scored=outcome.field,
        error_column=int(recentred),
        guesses=(*request.guesses, *origin.guesses),
        facts={
            **_aperture(operator),
            "pixel_aspect": pixel_aspect(request.settings, operator),
            "barely_lit": barely_lit,
            **extras,
        },
        arrays=_arrays(outcome, judgement, field) | _shown_frames(outcome, recentred),
        notes=notes,
        warnings=warnings,
    )


def field_for_user(request: Request, given: Problem, origin: Origin, field: Array) -> Array:
    """Convert a solver's field to the user's units and origin, without fixing its global phase."""
    recentred = origin.by_field(field).place == CENTER != origin.place
    field = _untilted(request, given.operator, field, recentred)
    return _in_user_units(given, visible(given.operator, field))


def _untilted(request: Request, operator: Operator, field: Array, recentred: bool) -> Array:
    """Remove the phase ramps that centred frames or a fractional beam centre put on the field."""
    shape = operator.data_shape[1:]
    if recentred:
        field = for_centred_frames(field, shape)
    if shifts := tuple(-shift for shift in request.off_centre):
        field = tilted(field, shape, shifts)
    return field


def _in_user_units(given: Problem, values: Array) -> Array:
    """Scale field values to the user's units, in double precision if single might overflow."""
    unit = given.field_unit
    if not 1e-30 < unit < 1e30:
        values = values.astype(np.result_type(values, np.float64))
    return values * unit


def _noise(outcome: Outcome, judgement: Judgement) -> NoiseLevel:
    """Return the noise level to report, in the data's units. A failed fit cannot give one."""
    given, noise, unit = outcome.given, judgement.noise, outcome.given.unit**2
    if noise is None or judgement.verdict == FAILED:
        return NoiseLevel(None if noise or outcome.solution.fit.residual > EXACT else "none")
    return NoiseLevel.of(noise, given.energy / given.count, unit)


def _notes(outcome: Outcome) -> list[str]:
    """Collect the result's notes, with the orientation that was found and the hot pixels."""
    notes = [*outcome.request.notes, *outcome.solution.notes]
    if outcome.request.settings.solver.orientation == "auto":
        notes.append(f"Chose --orientation {outcome.convention.orientation}.")
    if hot := outcome.given.count - outcome.solution.problem.count:
        notes.append(f"Left out {hot:,} hot pixel{'s' * (hot > 1)} that the fit showed.")
    return notes


def _warnings(outcome: Outcome, judgement: Judgement) -> list[str]:
    """Collect the result's warnings, with those on sampling and on unlit or barely lit pixels."""
    solution, problem = outcome.solution, outcome.solution.problem
    warnings = [*outcome.request.warnings, *solution.warnings]
    # Data that the model explains, with measurements to spare, show its sampling to be right.
    explained = judgement.noise is None or judgement.noise.explains
    confirmed = explained and problem.is_determined and judgement.verdict != FAILED
    if isinstance(problem.operator, Propagating) and not confirmed:
        warnings += problem.operator.warnings_for(outcome.field)
    what = "frequencies" if problem.operator.traits.diagonal_in == "frequencies" else "pixels"
    if problem.unlit and not problem.constraints.sparsity:
        warnings.append(f"No frame lights {problem.unlit:,} {what}; they are left at zero.")
    if solution.damping and solution.damping.count:
        warnings.append(
            f"{solution.damping.count:,} {what} send the detector too little light to be"
            " trusted. The faintest are damped, and all count for little in the estimated error."
        )
    return warnings


def _arrays(outcome: Outcome, judgement: Judgement, field: Array) -> dict[str, Array]:
    """Collect the arrays stored beside the field, such as its uncertainty, support and pupil."""
    solution, given = outcome.solution, outcome.given
    operator, constraints = given.operator, given.constraints
    arrays = {k: v for k, v in solution.fit.extras.items() if isinstance(v, np.ndarray)}
    if judgement.deviation is not None:
        arrays["uncertainty"] = _in_user_units(given, judgement.deviation)
    if constraints.support is not None:
        arrays.setdefault("support", visible(operator, constraints.support))
    if constraints.basis:
        arrays["coefficients"] = constraints.coefficients(field)
    if isinstance(operator, Propagating) and operator.space.na:
        arrays["pupil"] = operator.space.pupil(field)
    if solution.hot is not None and solution.hot.any():
        hot = operator.natural(solution.hot)
        if outcome.convention.origin == CENTER:
            hot = np.fft.fftshift(hot, tuple(range(1, hot.ndim)))
        arrays["hot_pixels"] = np.argwhere(hot)
    return arrays


def _shown_frames(outcome: Outcome, recentred: bool) -> dict[str, Array]:
    """Return the measured and fitted amplitudes in the middle of a few frames, for the report."""
    problem = outcome.solution.problem
    operator = problem.operator
    count = min(max(_SHOWN_MEASUREMENTS // problem.data.shape[1], 1), 3)
    chosen = slice(None, None, math.ceil(operator.frames / count))
    arranged = problem.data[chosen], operator.moduli(outcome.solution.fit.field, chosen)
    shown = []
    for values in map(operator.natural, arranged):
        frames = values[None] if values.ndim == 1 else values
        side = round(_SHOWN_PIXELS ** (1 / (frames.ndim - 1)))
        places = []
        for length in frames.shape[1:]:
            middle = 0 if operator.traits.far_field and not recentred else length // 2
            kept = min(length, side)
            places.append((np.arange(kept) - kept // 2 + middle) % length)
        frames = frames[np.ix_(np.arange(len(frames)), *places)]
        shown.append(np.where(frames > MEASURED_ABOVE, frames.clip(0), np.nan))
    return {
        "measured_amplitudes": shown[0] * problem.unit,
        "fitted_amplitudes": shown[1] * problem.unit,
        "shown_frames": np.arange(operator.frames)[chosen],
    }


def _aperture(operator: Operator) -> dict[str, Any]:
    """Return the numerical aperture and the pupil's radius in pixels, if there is an aperture."""
    if not isinstance(operator, Propagating) or not operator.space.na:
        return {}
    space, shape = operator.space, visible(operator, operator.space.aperture).shape
    radii = np.multiply(shape, space.pixel_sizes) * space.na / space.wavelength
    return {"na": space.na, "pupil_radius": radii.tolist()}


def _tilt_notes(field: Array) -> list[str]:
    """Return a note if the field has a strong phase ramp, which an off-centre camera also gives."""
    turns = []
    for axis, length in enumerate(field.shape):
        lines = np.moveaxis(field, axis, -1).reshape(-1, length)
        lines = lines[:: len(lines) // 64 + 1]
        alike = complex(np.vdot(lines[:, :-1], lines[:, 1:]))
        smooth = abs(alike) > _ALIGNED * np.vdot(lines, lines).real and field.size >= 256
        turns.append(cmath.phase(alike) * length / (2 * np.pi) if smooth else 0.0)
    if max(map(abs, turns)) < _STRONG_TILT:
        return []
    return [
        f"The phase is tilted by {', '.join(f'{each:.1f}' for each in turns)} turns along the"
        " field's axes. A camera that is off centre would do that too, and no fit can tell."
    ]
