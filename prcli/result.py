"""What a reconstruction returns."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from prcli.arrays import Array

RECOVERED, UNCERTAIN, FAILED = VERDICTS = ("recovered", "uncertain", "failed")
INTERRUPTED = "interrupted"  # in place of a verdict, for a field that is not finished


def is_accepted(verdict: str, error: float | None, strict: bool, max_error: float | None) -> bool:
    """Say whether a result meets what --strict and --max-error ask for."""
    if max_error is not None:
        return verdict == RECOVERED and error is not None and error <= max_error
    return verdict == RECOVERED or (verdict == UNCERTAIN and not strict)


@dataclass(frozen=True, eq=False)
class Result:
    """A reconstructed field, with its verdict and a record of how it was reached.

    `history` has one array for each column of the log. `facts` holds further numbers and words,
    such as `origin` and `noise`, and `arrays` further arrays, such as `uncertainty`.

    Attributes:
        field: The complex field, scaled so that the operator gives the data back.
        verdict: "recovered", "uncertain" or "failed". `facts["checks"]` lists its checks.
        reason: A sentence that explains the verdict.
        method: The method or chain that was asked for.
        iterations: The passes over the data that led to the field.
        residual: norm(abs(A x) - sqrt(I)) / norm(sqrt(I)), over the measured pixels.
        estimated_error: The field's estimated relative error, or None if it cannot be bounded.
        seconds: The time spent on solving.
        notes: What was found or assumed on the way.
        warnings: What may be wrong.

    Example:
        >>> import numpy as np, prcli
        >>> operator = prcli.Matrix(np.eye(2))
        >>> prcli.reconstruct(np.array([1.0, 4.0]), operator).summary()["verdict"]
        'uncertain'
    """

    field: Array
    verdict: str
    reason: str
    method: str
    iterations: int
    residual: float
    estimated_error: float | None
    seconds: float
    history: dict[str, Array]
    facts: dict[str, Any] = dataclasses.field(default_factory=dict)
    arrays: dict[str, Array] = dataclasses.field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def summary(self) -> dict[str, Any]:
        """Return everything except the arrays, as a dictionary that can be written as JSON."""
        names = ("verdict", "reason", "method", "iterations", "residual", "estimated_error")
        return {
            **{name: getattr(self, name) for name in (*names, "seconds")},
            "shape": list(self.field.shape),
            **self.facts,
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        }
