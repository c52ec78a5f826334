"""Expectation propagation's loops at the object: see prcli.solvers.ep.frame_belief."""

from typing import NamedTuple

from prcli.arrays import Array
from prcli.kernels.compile import compiled, inlined
from prcli.kernels.pointwise import ONE, power, scaled


class Update(NamedTuple):
    """A frame's new message, which is yet to be absorbed into the belief.

    `terms` holds the weights of the old message and of the returning wave in the new message, the
    old and new precisions of the message, the least precision of the belief, and 0 for a real field
    or else 1.
    """

    factor: Array
    message: Array
    terms: Array

    def part(self, pixels: slice) -> "Update":
        """Return the update of some pixels."""
        return Update(self.factor[pixels], self.message[pixels], self.terms)


@compiled
def send_cavity(
    wave: Array, mean: Array, factor: Array, message: Array, reach: float, scale: float
) -> None:
    """Write a frame's cavity mean into `wave`: the wave that the other frames predict for it."""
    step, size = wave.real.dtype.type(reach), wave.real.dtype.type(scale)
    for i in range(wave.size):
        wave[i] = scaled(_cavity(factor[i] * mean[i], message[i], step), size)


@compiled
def absorb_message(wave: Array, update: Update, mean: Array, precision: Array) -> None:
    """Replace a frame's message, and update the belief's mean and precision by the difference."""
    factor, message, terms = update.factor, update.message, _unpacked(update.terms)
    for i in range(wave.size):
        message[i], mean[i], precision[i] = _absorbed(
            wave[i], factor[i], message[i], mean[i], precision[i], terms
        )


@compiled
def absorb_and_send(
    wave: Array, update: Update, mean: Array, precision: Array, next_factor: Array,
    next_message: Array, reach: float, scale: float,
) -> None:  # fmt: skip
    """Do `absorb_message`, and then `send_cavity` for the next frame, in one pass over memory."""
    factor, message, terms = update.factor, update.message, _unpacked(update.terms)
    step, size = wave.real.dtype.type(reach), wave.real.dtype.type(scale)
    for i in range(wave.size):
        message[i], mean[i], precision[i] = _absorbed(
            wave[i], factor[i], message[i], mean[i], precision[i], terms
        )
        wave[i] = scaled(_cavity(next_factor[i] * mean[i], next_message[i], step), size)


@inlined
def _cavity(believed: complex, message: complex, reach: float) -> complex:
    """Extrapolate from the believed wave, away from the frame's own message, by `reach`."""
    return believed + scaled(believed - message, reach)


@inlined
def _unpacked(terms: Array) -> tuple[float, ...]:
    """Read an update's terms once, before a loop that might otherwise read them for each pixel."""
    return terms[0], terms[1], terms[2], terms[3], terms[4], terms[5]


@inlined
def _absorbed(
    shift: complex, factor: complex, message: complex, mean: complex, precision: float,
    terms: tuple[float, ...],
) -> tuple[complex, complex, float]:  # fmt: skip
    """Return one pixel's new message, and the belief's new mean and precision.

    Messages are taken relative to the believed wave, so that rounding shrinks with the error.
    """
    keep, weight, old_weight, new_weight, floor, imaginary = terms
    believed = factor * mean
    old = message - believed
    new = scaled(old, keep) + scaled(shift, weight)
    total = max(precision + (new_weight - old_weight) * power(factor), floor)
    pull = factor.conjugate() * (scaled(new, new_weight) - scaled(old, old_weight))
    return (
        believed + new,
        mean + scaled(complex(pull.real, pull.imag * imaginary), ONE / total),
        total,
    )


@compiled
def mean_ratio(weights: Array, precision: Array) -> float:
    """Return the mean of weights / precision, which is the belief's weighted mean variance."""
    total = 0.0
    for i in range(weights.size):
        total += weights[i] / precision[i]
    return total / weights.size
