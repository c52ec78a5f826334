"""The greedy update of one missing phase after another."""

from prcli.arrays import Array
from prcli.kernels.compile import compiled


@compiled
def choose_phases(basis: Array, leverages: Array, waves: Array, point: Array, real: bool) -> None:
    """Turn each wave, in order, to the phase that all the others predict for it.

    `basis` has orthonormal columns, and `point` is kept equal to basisᴴ waves (its real part, for
    a real field). A leverage is the share of a wave in its own prediction.
    """
    for i in range(waves.size):
        predicted = -leverages[i] * waves[i]
        for k in range(point.size):
            predicted += basis[i, k] * point[k]
        if abs(predicted) > 0:
            change = abs(waves[i]) / abs(predicted) * predicted - waves[i]
            waves[i] += change
            for k in range(point.size):
                step = basis[i, k].conjugate() * change
                point[k] += complex(step.real, 0.0 if real else step.imag)
