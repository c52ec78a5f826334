"""The steps before solving: read the frames, clean them, and build the operator and the jobs."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from prcli.arrays import Array, Shape, shape_text
from prcli.detector.checks import require_possible_gain
from prcli.detector.frames import Frames, clean_frames, open_frames
from prcli.detector.layout import Expected
from prcli.detector.orientation import transposes
from prcli.errors import InputError
from prcli.files.handles import Handles
from prcli.files.reading import stored_shape
from prcli.files.source import Source
from prcli.files.views import in_memory
from prcli.job import Work
from prcli.models.registry import find_model
from prcli.operators.base import ForwardModel
from prcli.pipeline.setup import Setup
from prcli.watcher import Watcher


@dataclass(frozen=True)
class Stored:
    """The intensities before any cleaning, with the layout that the model expects of them."""

    source: Source
    expected: Expected
    handles: Handles
    inputs: Sequence[str] = ()  # the files, as the user named them


@contextlib.contextmanager
def read(setup: Setup, inputs: Sequence[str]) -> Iterator[Stored]:
    """Open the input files as one stack of frames, and close them when the block ends."""
    detector, expected = (
        setup.settings.detector,
        setup.optics.expected(lambda: stored_shape(inputs)),
    )
    with contextlib.closing(Handles(detector.max_memory)) as handles:
        yield Stored(open_frames(inputs, detector, expected, handles), expected, handles, inputs)


def from_array(setup: Setup, intensities: Array, operator: ForwardModel) -> Stored:
    """Wrap an array of intensities as `read` wraps files, after checking its type and shape.

    The mask of a NumPy masked array marks bad pixels, as a file's own pixel mask does.
    """
    values, expected = np.asanyarray(intensities), setup.optics.expected(lambda: ())
    if values.dtype.kind not in "biuf":
        raise InputError(f"The intensities must be real numbers, not {values.dtype}.")
    shape = operator.data_shape
    if operator.frames == 1 and values.ndim == len(shape) - 1:
        values = values[None]
    shots = len(shape) == 1 and values.ndim == 2 and shape[0] in values.shape
    if not shots and (values.ndim != len(shape) or len(values) != shape[0]):
        raise InputError(
            f"Intensities of {shape_text(values.shape)} do not fit:"
            f" the model gives {shape_text(shape)}."
        )
    values = values[0] if expected.kind == "pattern" else values
    source = in_memory("the intensities", np.asarray(values, values.dtype.newbyteorder("=")))
    if np.ma.is_masked(values):
        source = replace(source, mask=in_memory("of the masked array", np.ma.getmaskarray(values)))
    return Stored(source, expected, Handles())


def clean(setup: Setup, stored: Stored, watcher: Watcher | None = None) -> Frames:
    """Convert the stored values to corrected intensities, with NaN at the bad pixels.

    Frames that are not square may fit the model only when transposed. That is done if --orientation
    allows it, and otherwise suggested in the error.
    """

    def cleaned(shape: Shape | None) -> Frames:
        """Clean the frames, expecting them to have this shape."""
        expected = replace(stored.expected, shape=shape)
        detector = setup.settings.detector
        return clean_frames(
            stored.source, detector, expected, stored.handles, stored.inputs, watcher
        )

    shape, orientation = stored.expected.shape, setup.settings.solver.orientation
    if shape is None or len(shape) < 2 or shape[-1] == shape[-2]:
        return cleaned(shape)
    if transposes(orientation):
        return cleaned(_transposed(shape))
    try:
        return cleaned(shape)
    except InputError as error:
        try:
            frames = cleaned(_transposed(shape))
        except InputError:
            raise error from None
        if orientation == "auto":
            return replace(frames, transposed=True)
        raise InputError(f"{error}\nThey fit if transposed: try --orientation auto.") from None


def build(setup: Setup, frames: Frames, watcher: Watcher | None = None) -> Work:
    """Build the operator, and have its model make the jobs. The files must still be open."""
    if gain := setup.settings.solver.gain:
        require_possible_gain(frames.intensities, gain, frames.name)
    operator = _operator(setup, frames, frames.shape)
    inputs = setup.inputs(frames, watcher)
    work = find_model(operator.model).jobs(inputs, operator)
    return replace(work, intensities=list(frames.channels), memory=inputs.memory)


def _operator(setup: Setup, frames: Frames, shape: Shape) -> ForwardModel:
    """Build the forward operator for these frames, or reuse that of the last input if it suits."""
    orientation = setup.settings.solver.orientation
    if frames.transposed or (transposes(orientation) and len(shape) > 2):
        shape = _transposed(shape)
    key = (shape, str(frames.selected), frames.origin, frames.geometry)
    if key not in setup.built:
        setup.built.clear()
        setup.built[key] = setup.optics.build(frames, shape)
    return setup.built[key]


def _transposed(shape: Shape) -> Shape:
    """Return the shape with its last two axes swapped."""
    return (*shape[:-2], shape[-1], shape[-2])
