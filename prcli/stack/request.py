"""The inputs of one reconstruction as arrays, and their preparation for the solvers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from prcli.arrays import Array, shape_text
from prcli.errors import InputError
from prcli.footprints import FACTS, NOTHING, RESULT, SECOND_FIT, STACK_INPUTS, STACK_LEAST
from prcli.job import Inputs
from prcli.memory import require_memory
from prcli.operators.base import Operator, unit_scale
from prcli.operators.matrix import Matrix
from prcli.problem.constraints import Constraints
from prcli.problem.terms.registry import Calibration
from prcli.settings import Settings
from prcli.solvers.task import expect_fit
from prcli.stack.conventions import Measurement

_SMALL = 1 << 22  # operators with up to this many matrix entries default to double precision


@dataclass(frozen=True, eq=False)
class Request:
    """All inputs of one channel's reconstruction. `origin` is None if it is to be found."""

    intensities: Array
    operator: Operator
    constraints: Constraints
    settings: Settings
    origin: str | None
    start: Array | None
    truth: Array | None
    prepared: dict[object, Operator]  # a cache of the last prepared operator
    pixel_size: list[float] | None  # the size of the field's pixels
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    calibration: Calibration
    shot: bool  # whether this is one of a table's shots, and not a colour channel
    guesses: tuple[str, ...]  # unchecked assumptions on which the verdict depends
    off_centre: tuple[float, ...] = ()  # as in Frames
    equal_phases: Array | None = None  # labels, in the shape of the intensities


def complex_type(request: Request) -> Any:
    """Return the complex dtype, of single or double precision, that the solvers are to use."""
    operator = request.operator
    # Small matrices and filter banks may be ill-conditioned, and cost nothing in any precision.
    small = not operator.traits.far_field and operator.data_size * operator.field_size <= _SMALL
    return np.complex128 if request.settings.solver.is_double(small) else np.complex64


def plan_memory(inputs: Inputs, requests: list[Request]) -> None:
    """Make the first estimate of the run's peak memory. Stages that need more revise it."""
    first, frames, settings = requests[0], inputs.frames, inputs.settings
    given = sum(each.values.nbytes for each in inputs.fields.values())
    results = (len(requests) - 1) * (RESULT.size((1, first.operator.field_size)) + FACTS)
    held = frames.intensities.nbytes + frames.decoded + 4 * given + results
    if isinstance(first.operator, Matrix):
        held += _matrix_bytes(first.operator.matrix, np.dtype(complex_type(first)))
    inputs.memory.hold(held, f"Holding {frames.name}", "Use less of it with --frames.")
    is_plain = settings.solver.automatic and not settings.model.smooth
    more = NOTHING if is_plain else SECOND_FIT
    expect_fit(inputs.memory, first.operator, complex_type(first), more)


def _matrix_bytes(matrix: Array, dtype: np.dtype[Any]) -> int:
    """Return the bytes of the matrix as it was read, plus its scaled and converted copies."""
    is_scaled, is_converted = unit_scale(matrix, "matrix") != 1, matrix.dtype != dtype
    return matrix.nbytes * (1 + is_scaled) + matrix.size * dtype.itemsize * is_converted


def measurement_of(request: Request, dtype: Any, threads: int) -> Measurement:
    """Check a request's constraints, prepare its operator, and join that with the intensities.

    The prepared operator is cached, so that channels and shots share it.
    """
    operator, constraints = request.operator, request.constraints
    if (constraints.sparsity or 0) > operator.field_size:
        raise InputError(f"--sparsity is more than the field's {operator.field_size} values.")
    if operator.shut_out and (constraints.support is not None or constraints.sparsity):
        raise InputError(
            "--na limits the field's bandwidth, so the field cannot be exactly zero over a region."
            " Leave out --support and --sparsity."
        )
    if (key := (operator, dtype, threads)) not in request.prepared:
        request.prepared.clear()
        _require_room(request, dtype)
        if constraints.support is not None:
            operator = operator.restricted(constraints.support)
        request.prepared[key] = operator.prepared(dtype, threads)
    operator, smooth = request.prepared[key], request.settings.model.smooth
    calibration, labels = request.calibration, request.equal_phases
    return Measurement(request.intensities, operator, constraints, calibration, smooth, labels)


def _require_room(request: Request, dtype: Any) -> None:
    """Refuse a problem whose least need of memory exceeds the limit.

    Noisy data and other methods may take twice as much, which later stages check.
    """
    operator, limit = request.operator, request.settings.detector.max_memory
    shape = operator.frames, operator.data_size // operator.frames
    needed = STACK_LEAST.size(shape, double=np.dtype(dtype) == np.complex128)
    # The user's limit must cover the inputs too. The job's free memory excludes them already.
    if limit is not None:
        needed += request.intensities.nbytes + STACK_INPUTS.size(shape)
    what = f"Solving for {shape_text(operator.data_shape)} intensities"
    require_memory(needed, what, "Use less of them with --crop, --bin or --frames.", limit)
