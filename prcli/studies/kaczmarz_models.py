"""The measurement models and the methods of Wei (2015), §3.2.1."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape
from prcli.operators.masks import CodedDiffraction
from prcli.operators.matrix import Matrix
from prcli.problem.constraints import Constraints
from prcli.simulate.masks import random_masks
from prcli.simulate.matrices import gaussian_matrix, unitary_matrix
from prcli.simulate.signals import gaussian_signal
from prcli.solvers.registry import AUTO
from prcli.studies.trials import Attempt, Trial

SIZE = 256
RECOVERED = 1e-5
METHODS = ("altmin", "wirtinger", "kaczmarz", "block-kaczmarz", AUTO)
_PASSES = {"altmin": 2500, "wirtinger": 2500, "kaczmarz": 500, "block-kaczmarz": 500}

Draw = Callable[[float, np.random.Generator], Trial]  # given m / n


def _dense(
    matrix: Callable[..., Array], real: bool, ratio: float, rng: np.random.Generator
) -> Trial:
    """Draw a Gaussian signal, and a matrix of the given kind with `ratio` rows for each value."""
    operator = Matrix(matrix(round(ratio * SIZE), SIZE, rng, real))
    return Trial(operator, gaussian_signal((SIZE,), rng, real), Constraints(real))


def coded(shape: Shape, ratio: float, rng: np.random.Generator) -> Trial:
    """Draw a Gaussian signal of this shape, and `ratio` octanary masks to measure it by."""
    masks = random_masks("octanary", (round(ratio), *shape), rng)
    return Trial(CodedDiffraction(masks), gaussian_signal(shape, rng))


MODELS: dict[str, Draw] = {
    "Gaussian real": partial(_dense, gaussian_matrix, True),
    "Gaussian complex": partial(_dense, gaussian_matrix, False),
    "unitary real": partial(_dense, unitary_matrix, True),
    "unitary complex": partial(_dense, unitary_matrix, False),
    "masks 1-D": partial(coded, (SIZE,)),
    "masks 2-D": partial(coded, (SIZE, SIZE)),
}


def solved(trial: Trial, method: str, start: Array | str, tol: float, **options: Any) -> Attempt:
    """Run a method on a trial, within the paper's limit on passes. `auto` chooses its own start."""
    if method == AUTO:
        return trial.solve(tol=tol)
    return trial.solve(method, init=start, options=options, iterations=_PASSES[method], tol=tol)
