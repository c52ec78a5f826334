"""Measures how often the verdict on a stack is right, on simulations whose truth is known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prcli.api import reconstruct
from prcli.errors import InputError
from prcli.quality.alignment import error_of
from prcli.quality.thresholds import LARGEST_ERROR
from prcli.result import RECOVERED, VERDICTS
from prcli.studies.base import Cell, Findings, Plot, Run, Table, average
from prcli.studies.verdict_cases import Case, random_case

_GOOD, _BAD = 0.02, 0.1  # relative errors: below the first is accurate, above the second is poor


@dataclass(frozen=True)
class Tried:
    """One simulated case: its verdict, its true relative error, and prcli's estimate of that."""

    model: str
    fault: str
    method: str
    verdict: str
    error: float
    estimate: float | None
    reason: str

    @property
    def misleads(self) -> bool:
        """Whether the verdict is `recovered` for a field that is wrong.

        Wrong means an error above both 0.1 and twice its estimate, or an estimate above the limit
        for that verdict.
        """
        estimate = self.estimate or 0
        wrong = self.error > max(_BAD, 2 * estimate) or estimate > LARGEST_ERROR
        return self.verdict == RECOVERED and wrong


def try_case(case: Case) -> Tried:
    """Reconstruct a simulated case, and compare its field with the truth."""
    options = case.options
    try:
        result = reconstruct(case.intensities, case.operator, threads=1, **options)
    except InputError:  # a method may refuse a model or a size
        options = options | {"method": "auto"}
        result = reconstruct(case.intensities, case.operator, threads=1, **options)
    error = error_of(result.field, case.truth, result.facts["ambiguities"])
    judged = result.verdict, error, result.estimated_error, result.reason
    return Tried(case.model, case.fault, options["method"], *judged)


def verdicts(run: Run) -> Findings:
    """Reconstruct random cases, and tabulate their verdicts by model, fault and method."""
    tried = [try_case(random_case(rng)) for rng in run.rngs("case")]
    header = ("cases", *VERDICTS, "wrongly recovered", f"error < {_GOOD}", "of those, recovered")
    tables = []
    for key in ("model", "fault", "method"):
        names = sorted({getattr(case, key) for case in tried})
        groups = {name: [case for case in tried if getattr(case, key) == name] for name in names}
        groups |= {"all": tried} if key == "model" else {}
        rows = [(name, *_counts(group)) for name, group in groups.items()]
        tables.append(Table(f"Verdicts by {key}", (key, *header), rows))

    estimated = [(c.estimate, c.error) for c in tried if c.estimate and c.estimate > 1e-3]
    edges = np.logspace(-3, 0, 10)
    bins = [[e / at for at, e in estimated if low <= at < 2.154 * low] for low in edges[:-1]]
    curves = {
        name: (list(1.47 * edges[:-1]), [average(ratios, kind) for ratios in bins])
        for name, kind in (("largest", max), ("median", np.median), ("smallest", min))
    }
    plot = Plot("True error over its estimate", "estimated error", "ratio", curves, log="xy")
    good = [case.verdict == RECOVERED for case in tried if case.error < _GOOD]
    claims = sum(case.verdict == RECOVERED for case in tried)
    notes = [
        f"Wrongly recovered: an error above {_BAD} and twice its estimate, or an estimate above"
        f" {LARGEST_ERROR}. Of {claims} claims: {sum(case.misleads for case in tried)}.",
        f"Recovered, of the fields with an error below {_GOOD}: {sum(good)} of {len(good)}.",
    ]
    return Findings(tables, [plot], notes)


def _counts(cases: Sequence[Tried]) -> list[Cell]:
    """Return a table row: the cases by verdict, the wrong claims, and the accurate fields."""
    good = [case.verdict == RECOVERED for case in cases if case.error < _GOOD]
    verdicts = [sum(case.verdict == verdict for case in cases) for verdict in VERDICTS]
    return [len(cases), *verdicts, sum(case.misleads for case in cases), len(good), sum(good)]
