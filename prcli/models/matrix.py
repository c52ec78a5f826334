"""Any matrix: --matrix."""

from pathlib import Path

import numpy as np

from prcli.arrays import Shape, shape_text
from prcli.detector.frames import Frames
from prcli.detector.layout import Expected
from prcli.errors import InputError
from prcli.files.reading import read_array, stored_shape
from prcli.footprints import CALIBRATION, MATRIX_COPY
from prcli.memory import require_memory
from prcli.models.base import Model, Optics
from prcli.models.memory import stack_memory
from prcli.models.simulation import Simulated, Simulation, Simulator
from prcli.models.stacks import require_usable
from prcli.operators.base import Operator
from prcli.operators.matrix import Matrix
from prcli.settings import Settings
from prcli.simulate.matrices import gaussian_matrix, unitary_matrix
from prcli.stack.job import expected_by, stack_jobs

_DEFAULT_ROWS_PER_PIXEL = 6  # for `prcli simulate` without --count
_BYTES_PER_ENTRY = 48  # the peak memory while a random matrix is drawn


def _load(settings: Settings) -> Optics:
    """Read the measurement matrix that --matrix names."""
    loaded = read_array(str(settings.model.matrix), "matrix", settings.detector.max_memory)
    require_usable(loaded, settings.model)
    try:
        operator = Matrix(loaded.values, settings.model.shape, phase_levels=settings.model.levels)
    except InputError as error:
        raise InputError(f"{loaded.name}: {error}") from error
    rows = len(loaded.values)
    expected = Expected("vector", rows, None, False, f"{loaded.name} has {rows} rows", noun="row")

    def build(frames: Frames, shape: Shape) -> Operator:
        """Return the operator, with only the rows that --frames selected."""
        kept = None if frames.shots else frames.selected
        return (
            operator
            if kept is None
            else Matrix(
                loaded.values[kept], settings.model.shape, phase_levels=settings.model.levels
            )
        )

    return Optics(lambda _: expected, build, loaded.files, loaded.notes)


def _simulate(asked: Simulation, shape: Shape, folder: Path, rng: np.random.Generator) -> Simulated:
    """Draw a random Gaussian or unitary matrix for `prcli simulate`."""
    columns = int(np.prod(shape))
    rows, real = (
        asked.count or _DEFAULT_ROWS_PER_PIXEL * columns,
        asked.kind in ("real", "orthogonal"),
    )
    draw = unitary_matrix if asked.kind in ("unitary", "orthogonal") else gaussian_matrix
    require_memory(
        _BYTES_PER_ENTRY * columns * (rows + columns * (draw is unitary_matrix)),
        f"A matrix of {shape_text((rows, columns))}",
        "Use a smaller object or --count, or --model masks.",
    )
    matrix = draw(rows, columns, rng, real).astype(np.float32 if real else np.complex64)
    options = ["--matrix", str(folder / "matrix.h5")]
    options += ["--shape", ",".join(map(str, shape))] * (len(shape) > 1)
    operator = Matrix(matrix.astype(complex), shape)
    return Simulated(operator, {("matrix.h5", "matrix"): matrix}, options)


def _memory(settings: Settings, stored: Shape) -> int:
    """Estimate a run's peak memory in bytes, from the sizes of the matrix and the intensities."""
    entries = stored_shape([str(settings.model.matrix)])
    of_matrix = MATRIX_COPY.plus(CALIBRATION).size(entries, settings.solver.is_double())
    return max(of_matrix, stack_memory(settings, stored))


_KINDS = ("gaussian", "real", "unitary", "orthogonal")
_SIMULATOR = Simulator(_simulate, (16, 16), ("count",), _KINDS)
MODEL = Model(_load, _SIMULATOR, stack_jobs, expected_by, _memory)
