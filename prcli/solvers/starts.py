"""Starting fields: random and spectral initialisation."""

import math

import numpy as np

from prcli.arrays import Array, real_type
from prcli.kernels.detector import weigh
from prcli.kernels.threads import share
from prcli.problem.problem import Problem
from prcli.problem.resampling import SAMPLE_SIZE

_POWER_PASSES = 50  # power iterations for the plain spectral start, as in the papers
_IMPROVED_PASSES = 30  # the most LOBPCG iterations for the improved spectral start
_CONVERGED = 1e-6  # the relative size at which LOBPCG takes a gradient or a direction for zero


def gaussian_field(problem: Problem, rng: np.random.Generator) -> Array:
    """Return complex white Gaussian noise with the mean power that the data imply for the field."""
    operator = problem.operator
    parts = np.empty(2 * operator.field_size, real_type(operator.dtype))
    # A large field is drawn in pieces, each from a generator of its own, which threads can share.
    pieces = np.array_split(parts, max(parts.size // (4 * SAMPLE_SIZE), 1))
    generators = [rng, *(np.random.default_rng(rng.integers(2**63)) for _ in pieces[1:])]

    def draw(at: int, _: int) -> None:
        """Fill one piece."""
        generators[at].standard_normal(dtype=parts.dtype, out=pieces[at])

    share(draw, len(pieces), operator.threads)
    parts *= math.sqrt(problem.field_power / 2)
    return parts.view(operator.dtype).reshape(operator.field_shape)


def random_start(problem: Problem, rng: np.random.Generator) -> Array:
    """Return a random field that satisfies the constraints and matches the data's energy."""
    return fitted_to_data(problem, gaussian_field(problem, rng))


def spectral_start(problem: Problem, rng: np.random.Generator) -> Array:
    """Return the leading eigenvector of Aᴴ diag(I) A, as in the AltMin and Kaczmarz papers."""
    intensities = problem.amplitudes**2
    field, image = gaussian_field(problem, rng), problem.new_field()
    for _ in range(_POWER_PASSES):
        problem.operator.sweep(field, intensities, weigh, image)
        problem.constraints.confine(image)
        field = image / np.linalg.norm(image)
    return fitted_to_data(problem, field)


def improved_spectral_start(problem: Problem, rng: np.random.Generator) -> Array:
    """Return a robust spectral start: the leading eigenvector of (AᴴA)⁻¹ Aᴴ diag(t) A.

    The weights t are a bounded function of the intensities, so that the largest do not dominate.
    The factor (AᴴA)⁻¹ keeps the eigenvector from concentrating on the most brightly lit pixels.
    """
    means = np.maximum(problem.energies / np.maximum(problem.counts, 1), 1e-30)
    relative = problem.amplitudes**2 / means[:, None].astype(problem.data.dtype)
    weights = np.where(problem.measured, _bounded(relative), 0)
    return fitted_to_data(problem, _top_eigenvector(problem, weights, gaussian_field(problem, rng)))


def spectral_lead(problem: Problem, rng: np.random.Generator) -> float:
    """Score how well the frames match their masks: about 1 if they do not, and up to 1.5 if so.

    The score is the spectral start's eigenvalue, divided by that for the frames in a wrong order.
    Each pixel is first divided by its mean over the frames, which removes a common envelope.
    """
    measured, relative = problem.measured, problem.amplitudes**2
    relative /= np.maximum(problem.energies / np.maximum(problem.counts, 1), 1e-30)[:, None]
    relative /= np.maximum(relative.sum(axis=0) / np.maximum(measured.sum(axis=0), 1), 1e-30)
    weights = _bounded(relative)
    weights = (weights - weights.mean(where=measured)) * measured

    def eigenvalue(weights: Array) -> float:
        """Return the leading generalised eigenvalue of Aᴴ diag(weights) A against AᴴA."""
        start = gaussian_field(problem, rng)
        field = _top_eigenvector(problem, weights, start, _IMPROVED_PASSES // 2)
        intensities = problem.operator.moduli(field) ** 2
        return float(np.vdot(intensities, weights)) / max(float(intensities.sum()), 1e-30)

    return eigenvalue(weights) / max(eigenvalue(np.roll(weights, len(weights) // 2, 0)), 1e-30)


def _bounded(relative: Array) -> Array:
    """Map intensities relative to their mean onto spectral weights between -2 and 1."""
    return np.asarray((relative - 1) / (relative + 0.5))


def _top_eigenvector(
    problem: Problem, weights: Array, start: Array, passes: int = _IMPROVED_PASSES
) -> Array:
    """Return the leading generalised eigenvector of Aᴴ diag(weights) A against AᴴA, by LOBPCG.

    Each iteration maximises the Rayleigh quotient over the vector, its gradient and its last step.
    SciPy's version cannot impose the constraints, and Lanczos's method is unstable once converged.
    """
    operator, constraints = problem.operator, problem.constraints

    def with_images(vector: Array) -> Array:
        """Constrain and normalise v, and return the stack of v, Aᴴ diag(weights) A v and AᴴA v."""
        constraints.confine(vector)
        stack = np.stack([vector / np.linalg.norm(vector)] * 3)
        operator.sweep(stack[0], weights, weigh, stack[1])
        operator.sweep(stack[0], weights, lambda wave, data: (), stack[2])
        return stack

    best = with_images(start)
    step: list[Array] = []
    for _ in range(passes):
        gradient = (
            best[1] - np.vdot(best[0], best[1]).real / np.vdot(best[0], best[2]).real * best[2]
        )
        operator.precondition(gradient, constraints.real)
        constraints.confine(gradient)
        if np.linalg.norm(gradient) < _CONVERGED * np.linalg.norm(best[0]):
            break
        basis = [best, with_images(gradient), *step]
        weighted, gram = (
            np.array([[np.vdot(a[0], b[k]).real for a in basis] for b in basis], np.float64)
            for k in (1, 2)
        )
        sizes, axes = np.linalg.eigh(gram)
        kept = sizes > _CONVERGED * sizes[-1]
        whitening = axes[:, kept] / np.sqrt(sizes[kept])
        shares = (whitening @ np.linalg.eigh(whitening.T @ weighted @ whitening)[1][:, -1]).tolist()
        moved = shares[1] * basis[1] + (shares[2] * step[0] if step else 0)
        best, step = shares[0] * best + moved, [moved / (float(np.linalg.norm(moved[0])) or 1)]
    return np.asarray(best[0])


def fitted_to_data(problem: Problem, field: Array) -> Array:
    """Project a field onto the constraints, and scale its waves to the data's energy."""
    field = np.array(field, problem.operator.dtype)
    problem.constraints.turn(field)
    problem.constraints.project(field)
    field *= math.sqrt(problem.field_power * field.size) / (float(np.linalg.norm(field)) or 1)
    misfit, radial = problem.misfits(field).sum(axis=0)
    energy = problem.energy + 2 * radial - misfit
    return field * math.sqrt(problem.energy / energy) if energy > 0 else field


STARTS = {"spectral": spectral_start, "random": random_start}
