"""What a scan's plan is given, and what it hands to the verdict."""

from dataclasses import dataclass
from typing import NamedTuple

from prcli.arrays import Array
from prcli.operators.scan import Axes, Scan
from prcli.problem.noise import Detector, Noise
from prcli.problem.terms.registry import Calibration
from prcli.scan.plan.stages import ScanFit
from prcli.scan.problem.problem import ScanProblem


class Placement(NamedTuple):
    """How the given positions were read, and where each window lies in a given field."""

    axes: Axes
    positions: Array


@dataclass(frozen=True, eq=False)
class ScanRequest:
    """Arrays and levels are in the problem's units."""

    problem: ScanProblem
    scan: Scan
    calibration: Calibration
    detector: Detector
    placement: Placement  # where no search is made
    probe: Array | None = None
    field: Array | None = None  # to start from, along with the probe
    modes: int | None = None


@dataclass(frozen=True, eq=False)
class ScanSolution:
    fit: ScanFit
    axes: Axes
    notes: tuple[str, ...] = ()
    noise: Noise | None = None  # for which the fit is at the likelihood's optimum
    twin_settled: bool = False  # by the sign of the focus's distance
    from_given_probe: bool = False  # whether the fit started from the user's probe
