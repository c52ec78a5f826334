"""Near-field propagation on the frame engine: to the spectrum, through a filter, and back."""

from prcli.arrays import Array
from prcli.kernels.compile import compiled
from prcli.kernels.engine import FrameEngine, Sums, Visit


@compiled
def filter_spectrum(wave: Array, response: Array, scale: float, conjugate: bool) -> None:
    """Multiply the wave in place by scale * response, or by its conjugate."""
    number = wave.real.dtype.type
    size, signed = number(scale), number(-scale if conjugate else scale)
    for i in range(wave.size):
        wave[i] *= complex(response[i].real * size, response[i].imag * signed)


def _filter(engine: FrameEngine, response: Array, scale: float, conjugate: bool = False) -> None:
    """Multiply the engine's spectrum by a response, which is flat and in the detector's order."""
    engine.at_detector(lambda wave, part: filter_spectrum(wave, response[part], scale, conjugate))


def at_near_detector(
    engine: FrameEngine, response: Array, visit: Visit, receive: bool, send: bool
) -> Sums:
    """Apply `visit` to the wave at a near-field detector, as `at_detector` does in the far field.

    `response` is the transfer function to that detector. Its frames are not transposed.
    """
    if receive:
        _filter(engine, response, engine.scale)
    sums = engine.at_object(visit, receive=receive, send=send)
    if send:
        _filter(engine, response, engine.scale, conjugate=True)
    return sums


def filter_between(engine: FrameEngine, fill: Visit, response: Array, take: Visit) -> None:
    """Compute IDFT(response * DFT(values)). `fill` writes the values; `take` reads the result."""
    engine.at_object(fill, receive=False, send=True)
    _filter(engine, response, engine.scale**2)
    engine.at_object(take, receive=True, send=False)
