"""Turns what a user passes as an operator into one of prcli's."""

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from prcli.arrays import Array, Shape
from prcli.errors import InputError
from prcli.operators.base import ForwardModel, Operator

_MAPS = ("forward", "adjoint", "intensities")


def as_operator(given: Any, data_shape: Shape) -> ForwardModel:
    """Convert a user's operator (prcli's, an array, or SciPy's or PyLops's) to a ForwardModel.

    `data_shape` is the intensities' shape, to which the output of a flat operator is reshaped.
    """
    if isinstance(given, ForwardModel):
        return _wrapped_if_overridden(given)
    if isinstance(given, np.ndarray):
        from prcli.operators.matrix import Matrix

        return Matrix(given)
    sparse = sys.modules.get("scipy.sparse")  # whoever has a sparse array has imported this
    if sparse and sparse.issparse(given):
        from scipy.sparse.linalg import aslinearoperator

        given = aslinearoperator(given)
    if all(hasattr(given, name) for name in ("matvec", "rmatvec", "shape")):
        return _from_matvec(given, data_shape)
    raise InputError(
        f"The operator is a {type(given).__name__}. Give one of prcli's, a matrix, a SciPy or"
        " PyLops operator, or prcli.Linear(forward, adjoint, shape)."
    )


def _from_matvec(given: Any, data_shape: Shape) -> Operator:
    """Wrap an operator with `matvec` and `rmatvec`, as SciPy's and PyLops's have, in a Linear."""
    from prcli.operators.linear import Linear

    rows, columns = given.shape
    field_shape = tuple(getattr(given, "dims", None) or (columns,))
    wave_shape = data_shape if math.prod(data_shape) == rows else (rows,)
    real = np.dtype(getattr(given, "dtype", None) or complex).kind != "c"

    def applying(product: Callable[[Array], Array], shape: Shape) -> Callable[[Array], Array]:
        """Turn a product on flat vectors into a function on complex arrays that returns `shape`."""

        def apply(values: Array) -> Array:
            """Apply the product to an array, by its real and imaginary parts if that is needed."""
            flat = values.ravel()
            if not real:
                return np.reshape(product(flat), shape)
            # A real operator may drop an imaginary part, so each part goes through by itself.
            return np.reshape(product(flat.real.copy()) + 1j * product(flat.imag.copy()), shape)

        return apply

    try:
        forward, adjoint = applying(given.matvec, wave_shape), applying(given.rmatvec, field_shape)
        return Linear(forward, adjoint, field_shape)
    except NotImplementedError:
        raise InputError("The operator has no adjoint. Give it an rmatvec.") from None


def _wrapped_if_overridden(operator: ForwardModel) -> ForwardModel:
    """Wrap a user's subclass in a Linear if it overrides the forward map, or else return it.

    The solvers' compiled loops do not call `forward`, so they would silently ignore the override.
    """
    own = next(kind for kind in type(operator).__mro__ if kind.__module__.startswith("prcli."))
    overridden = [
        name
        for name in _MAPS
        if name in vars(operator) or getattr(type(operator), name) is not getattr(own, name)
    ]
    if not overridden or _keeps_the_map(operator, own):
        return operator
    refusal = f"{type(operator).__name__} overrides {overridden[0]}, which prcli cannot follow"
    remedy = "Give prcli.Linear(forward, adjoint, shape), with an adjoint that matches."
    if not isinstance(operator, Operator) or "intensities" in overridden:
        raise InputError(f"{refusal}. {remedy}")
    from prcli.operators.linear import Linear

    try:
        return Linear(operator.forward, operator.adjoint, operator.field_shape)
    except InputError as error:
        raise InputError(f"{refusal}. {error}\n{remedy}") from error


def _keeps_the_map(operator: ForwardModel, own: type[ForwardModel]) -> bool:
    """Say whether a subclass gives the same waves and intensities as prcli's class `own`.

    One that only counts its calls does, for example. It is tested on one random field.
    """
    from prcli.operators.probing import random_values

    field = random_values(np.random.default_rng(0), operator.field_shape)
    try:
        pairs = [
            (operator.forward(field.copy()), own.forward(operator, field)),
            (operator.intensities(field.copy()), own.intensities(operator, field)),
        ]
    except InputError:  # a scan without a probe has no map to compare
        return False
    return all(np.array_equal(given, expected) for given, expected in pairs)
