"""The Python entry points."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.errors import InputError
from prcli.operators.foreign import as_operator
from prcli.pipeline.preparing import build, clean, from_array
from prcli.pipeline.running import run
from prcli.pipeline.setup import Setup
from prcli.result import Result
from prcli.settings import NAMED_STARTS, Settings
from prcli.solvers.registry import OwnMethod
from prcli.watcher import Watcher


def reconstruct(
    intensities: Array,
    operator: Any,
    method: str | Callable[..., Iterable[Array]] = "auto",
    *,
    real: bool = False,
    nonnegative: bool = False,
    smooth: bool = False,
    support: Array | None = None,
    sparsity: int | None = None,
    basis: str | None = None,
    probe_modes: int | None = None,
    options: Mapping[str, Any] | None = None,
    init: str | Array = "auto",
    iterations: int | None = None,
    tol: float | None = None,
    starts: int | None = None,
    seed: int = 0,
    precision: str = "auto",
    threads: int | None = None,
    noise: str = "auto",
    gain: float | None = None,
    origin: str = "auto",
    orientation: str = "none",
    truth: Array | None = None,
    calibrate: str | Sequence[str] | None = None,
    calibration: Result | str | os.PathLike[str] | None = None,
    callback: Callable[[int, Array, float], object] | None = None,
    equal_phases: Array | None = None,
    padding: int | str | None = None,
    reference: Result | str | os.PathLike[str] | None = None,
    max_memory: int | None = None,
    scratch: str | os.PathLike[str] | None = None,
    scheduler: str | None = None,
) -> Result:
    """Recover the field x from intensities = abs(operator.forward(x))**2, and judge it.

    The data are cleaned, solved and judged exactly as `prcli reconstruct` does it.

    Args:
        intensities: The frames, on the first axis. NaN, a masked array's mask and a detector's
            marks (such as -1, or an integer type's maximum) stand for unmeasured pixels.
            For a `Matrix`, a table holds one shot a row, and the field gets one row a shot.
        operator: How they were measured, such as a `CodedDiffraction`. Your own may be a `Linear`,
            a SciPy `LinearOperator` or sparse array, or a PyLops operator. None is made dense.
        method: `auto`, a method that `prcli methods` lists, or a chain such as "hio:500,er:100".
            "none" only judges the field given as `init`. Your own method is a generator,
            function(operator, amplitudes, field), that yields the field after each pass. It gets
            your operator, the roots of the intensities (NaN where unmeasured), and a start.
        real: Whether the field is known to be real.
        nonnegative: Whether it is real and not negative.
        smooth: Whether it is an image, smooth but for edges. One mask may then be enough.
        support: Nonzero where the field may be. NaN counts as zero.
        sparsity: How many of the field's values are not zero, at most.
        basis: "fourier" or "dct", if the field is sparse there and not in its pixels.
        probe_modes: For a `Scan`, how many modes its probe has. By default, the data decide.
        options: A named method's own settings, as `--set` gives them.
        init: The start: "auto", "spectral", "random" or a field.
        iterations: The most passes over the data.
        tol: The residual at which to stop: 1e-6, or 1e-10 in double precision.
        starts: The least number of independent starts to make.
        seed: The same seed repeats a run.
        precision: "auto", "single" or "double".
        threads: How many threads to use. By default, one for each core that the process may use.
        noise: The noise model: "auto", "poisson", "gaussian" or "none".
        gain: The detector's counts per photon.
        origin: Where zero frequency is in far-field frames: "auto", "center" or "corner".
        orientation: What to do to the frames, such as "flip-rows"; "auto" finds out.
        truth: A field to log the error against. It never steers the solver.
        calibrate: Which calibration terms to fit: "auto" for those that the data show,
            "none", or names such as ["response", "blur"]. A named method defaults to "none".
        calibration: An earlier result, or its file, whose calibration terms are applied unchanged.
        callback: Called after each pass as callback(iteration, field, residual), with a copy of
            the field and the residual that the log has for that pass.
        equal_phases: For phasecut and greedy-phase: whole numbers in the shape of the intensities.
            Measurements with the same number, other than 0, have the same phase.
        padding: For a near field whose operator has no padding: "auto" pads it where the data show
            that the sample crosses the frame's edge, and 0 keeps it periodic. The default is
            "auto" for the method `auto`, and 0 for a named method.
        reference: A result, or its file, that was taken without the sample. The field is divided
            by it, and the undivided one is kept in `arrays["undivided"]`.
        max_memory: The most bytes that prcli and its libraries may take, beside your own arrays.
        scratch: The folder for a `Scan`'s frames, if they do not fit in memory a second time.
        scheduler: The address of a Dask cluster to spread a `Scan` over.

    Returns:
        The field with its verdict. A failed fit is returned too, so look at the verdict.

    Raises:
        InputError: The arguments do not go together. The message names the cause.

    Example:
        >>> import numpy as np, prcli
        >>> rng = np.random.default_rng(0)
        >>> field = 1 + rng.random((30, 40)) * 1j
        >>> operator = prcli.CodedDiffraction(np.exp(2j * np.pi * rng.random((4, 30, 40))))
        >>> prcli.reconstruct(abs(operator.forward(field)) ** 2, operator).verdict
        'recovered'
    """
    given = dict(locals())
    if isinstance(init, str) and init not in NAMED_STARTS:
        raise InputError(f"init is auto, spectral, random or a field, not {init}.")
    arrays = {"support": support, "start": None if isinstance(init, str) else init, "truth": truth}
    arrays["equal phases"], given["equal_phases"] = equal_phases, None
    given |= {"support": None, "truth": None, "init": init if isinstance(init, str) else "auto"}
    if not isinstance(calibrate, str | None):
        given["calibrate"] = ",".join(calibrate) or "none"
    earlier = calibration if isinstance(calibration, Result | None) else load(calibration)
    given |= {"set": dict(options or {}), "calibration": "an earlier result" if earlier else None}
    if padding not in (None, "auto", 0):
        raise InputError("padding is auto or 0 here. Give a number of pixels to the operator.")
    given |= {"reference": None, "scratch": scratch and os.fspath(scratch)}
    if callable(method):
        given["method"] = OwnMethod(method, operator)
    operator = as_operator(operator, np.shape(intensities))
    settings = Settings.from_options(given | {"frame_axis": 0 if operator.data_shape[1:] else None})
    setup = Setup(
        settings,
        operator,
        {k: np.asarray(v) for k, v in arrays.items() if v is not None},
        earlier.summary() if earlier else {},
        reference if isinstance(reference, Result | None) else load(reference),
    )
    frames = clean(setup, from_array(setup, intensities, operator))
    watcher = Watcher()
    watcher.after_pass = callback
    return setup.finished(run(build(setup, frames), watcher))


def load(path: str | os.PathLike[str]) -> Result:
    """Read a result from the file that `prcli reconstruct` or `prcli batch` wrote.

    Args:
        path: The result's HDF5 file, from this release or any earlier one.

    Raises:
        InputError: The file is missing, damaged, or not a result.

    Example:
        >>> import prcli
        >>> result = prcli.load("sample_recon.h5")  # as `make demo` leaves it
        >>> result.verdict, result.field.dtype.name
        ('recovered', 'complex64')
    """
    from prcli.files.output.result import read_result

    return read_result(Path(path))
