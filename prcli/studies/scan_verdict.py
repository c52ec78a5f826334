"""Measures how often the verdict on a scan is right, on simulations whose truth is known."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from prcli.api import reconstruct
from prcli.errors import InputError
from prcli.result import RECOVERED, VERDICTS
from prcli.scan.verdict.alignment import Match, placed
from prcli.scan.verdict.resolution import ring_correlation
from prcli.studies.base import Cell, Findings, Plot, Run, Table
from prcli.studies.scan_cases import ScanCase, random_scan
from prcli.studies.verdict import Tried

# A field is accurate if its relative error is below the first of these, and also below the second
# times the truth's contrast.
_ACCURATE, _BETTER_THAN_BLANK = 0.05, 0.5
_TOO_FINE, _TOO_COARSE = 1.5, 2  # factors between the stated resolution and the true one
_REFUSED = "refused"


@dataclass(frozen=True)
class TriedScan(Tried):
    """One simulated scan's verdict and errors, with its stated and true resolution in pixels."""

    contrast: float = 0.0  # the contrast of the true field
    resolution: float | None = None
    true_resolution: float = np.inf
    terms: tuple[str, ...] = ()

    @property
    def is_accurate(self) -> bool:
        """Whether the error is small, both in itself and compared with the sample's contrast."""
        return self.error < min(_ACCURATE, _BETTER_THAN_BLANK * self.contrast)

    @property
    def misleads(self) -> bool:
        """Whether `recovered` is wrong, as for a stack or because a blank image would do better."""
        return super().misleads or (self.verdict == RECOVERED and self.error > self.contrast)

    @property
    def overstates_resolution(self) -> bool:
        """Whether the stated resolution is clearly finer than the true one."""
        return _TOO_FINE * (self.resolution or np.inf) < self.true_resolution

    @property
    def states_resolution_well(self) -> bool:
        """Whether the scan is recovered, and its stated resolution is close to the true one."""
        is_close = (self.resolution or np.inf) <= _TOO_COARSE * self.true_resolution
        return self.verdict == RECOVERED and is_close and not self.overstates_resolution


def try_scan(case: ScanCase) -> TriedScan:
    """Reconstruct a simulated scan, and compare its field and resolution with the truth."""
    try:
        result = reconstruct(case.intensities, case.scan, threads=1, **case.options)
    except InputError as error:
        return TriedScan(case.kind, case.fault, "auto", _REFUSED, np.inf, None, str(error))
    match = placed(result.field, result.arrays["lit"], case.truth, case.kind != "near")
    judged = result.verdict, match.error, result.estimated_error, result.reason
    if not match.common.any():
        return TriedScan(case.kind, case.fault, "auto", *judged)
    truth = match.reference[match.common]
    contrast = float(truth.std() / np.sqrt(np.mean(abs(truth) ** 2)))
    resolutions = result.facts["resolution_pixels"], _true_resolution(match)
    terms = tuple(result.facts["calibration"])
    return TriedScan(case.kind, case.fault, "auto", *judged, contrast, *resolutions, terms)


def _true_resolution(match: Match) -> float:
    """Return the half period at which the ring correlation with the truth first falls to 0.5."""
    frequencies, correlation, _ = ring_correlation(match).T
    below = np.flatnonzero(correlation < 0.5)
    return float(0.5 / frequencies[below[0] if len(below) else -1])


def verdicts(run: Run) -> Findings:
    """Reconstruct random scans, and tabulate their verdicts by fault and by kind of probe."""
    tried = [try_scan(random_scan(rng)) for rng in run.rngs("scan")]
    header = ["scans", *VERDICTS, _REFUSED, "wrongly recovered", "accurate", "of those, recovered"]
    header += ["resolution right", "too fine"]
    tables = []
    for key, title in (("fault", "fault"), ("model", "probe")):
        names = sorted({getattr(case, key) for case in tried})
        groups = {name: [case for case in tried if getattr(case, key) == name] for name in names}
        rows = [(name, *_counts(group)) for name, group in (groups | {"all": tried}).items()]
        tables.append(Table(f"Verdicts by {title}", (title, *header), rows))
    claims = [case for case in tried if case.verdict == RECOVERED]
    pairs = sorted((case.estimate, case.error) for case in claims if case.estimate)
    curves = {"error": ([at for at, _ in pairs], [error for _, error in pairs])}
    plot = Plot("The error of recovered fields", "estimated error", "error", curves, log="xy")
    notes = [
        "Wrongly recovered: an error above 0.1 and twice its estimate, or above the contrast.",
        f"Accurate: an error below {_ACCURATE} and half the contrast, where the field is lit.",
        f"Resolution right: recovered, and from {_TOO_FINE} times finer to {_TOO_COARSE} times"
        " coarser than where the ring correlation with the truth falls to 0.5.",
    ]
    return Findings(tables, [plot], notes)


def _counts(cases: Sequence[TriedScan]) -> list[Cell]:
    """Return a table row: the scans by verdict, wrong claims, accurate fields and resolutions."""
    good = [case.verdict == RECOVERED for case in cases if case.is_accurate]
    verdicts = [sum(case.verdict == each for case in cases) for each in (*VERDICTS, _REFUSED)]
    right = sum(case.states_resolution_well for case in cases)
    too_fine = sum(case.overstates_resolution for case in cases)
    wrong = sum(case.misleads for case in cases)
    return [len(cases), *verdicts, wrong, len(good), sum(good), right, too_fine]
