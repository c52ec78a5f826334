"""What a reconstruction returns."""

import dataclasses
from dataclasses import dataclass
from typing import Any

from prcli.arrays import Array

RECOVERED, UNCERTAIN, FAILED = VERDICTS = ("recovered", "uncertain", "failed")
INTERRUPTED = "interrupted"  # in place of a verdict, for a field that is not finished


@dataclass(frozen=True, eq=False)
class Result:
    """A field, how it was reached, and whether to trust it.

    `history` has one array for each column of the log. `facts` holds further numbers and words,
    such as `origin` and `noise`, and `arrays` further arrays, such as `uncertainty`.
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
        """Return all but the arrays, in types that JSON can hold."""
        names = ("verdict", "reason", "method", "iterations", "residual", "estimated_error")
        return {
            **{name: getattr(self, name) for name in (*names, "seconds")},
            "shape": list(self.field.shape),
            **self.facts,
            "notes": list(self.notes),
            "warnings": list(self.warnings),
        }
