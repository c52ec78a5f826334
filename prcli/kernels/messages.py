"""Expectation propagation's loops at the object: see prcli.solvers.ep.frame_belief."""

from prcli.arrays import Array
from prcli.kernels.compile import compiled
from prcli.kernels.pointwise import power, scaled


@compiled
def send_cavity(
    wave: Array, factor: Array, mean: Array, message: Array, reach: float, scale: float
) -> None:
    """Write a frame's cavity mean into `wave`: the wave that the other frames predict for it.

    It is extrapolated from the believed wave, away from the frame's own message, by `reach`.
    """
    step, size = wave.real.dtype.type(reach), wave.real.dtype.type(scale)
    for i in range(wave.size):
        believed = factor[i] * mean[i]
        wave[i] = scaled(believed + scaled(believed - message[i], step), size)


@compiled
def absorb_message(
    shift: Array,
    factor: Array,
    mean: Array,
    precision: Array,
    message: Array,
    terms: tuple[float, float, float, float, float, float],
) -> None:
    """Replace a frame's message, and update the belief's mean and precision by the difference.

    Messages are taken relative to the believed wave, so that rounding shrinks with the error.
    `terms` holds the weights of the old message and of `shift` in the new message, the old and new
    precisions of the message, the least precision of the belief, and 0 for a real field or else 1.
    """
    cast = precision.dtype.type
    keep, weight = cast(terms[0]), cast(terms[1])
    old_weight, new_weight = cast(terms[2]), cast(terms[3])
    floor, imaginary = cast(terms[4]), cast(terms[5])
    for i in range(shift.size):
        believed = factor[i] * mean[i]
        old = message[i] - believed
        new = scaled(old, keep) + scaled(shift[i], weight)
        message[i] = believed + new
        total = max(precision[i] + (new_weight - old_weight) * power(factor[i]), floor)
        precision[i] = total
        pull = factor[i].conjugate() * (scaled(new, new_weight) - scaled(old, old_weight))
        mean[i] += scaled(complex(pull.real, pull.imag * imaginary), cast(1) / total)


@compiled
def mean_ratio(weights: Array, precision: Array) -> float:
    """Return the mean of weights / precision, which is the belief's weighted mean variance."""
    total = 0.0
    for i in range(weights.size):
        total += weights[i] / precision[i]
    return total / weights.size
