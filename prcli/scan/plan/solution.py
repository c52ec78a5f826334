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
    """The axes along which the given positions are read, and each window's place in the field."""

    axes: Axes
    positions: Array


@dataclass(frozen=True, eq=False)
class ScanRequest:
    """All that a plan needs to solve a scan. Arrays and levels are in the problem's units."""

    problem: ScanProblem
    scan: Scan
    calibration: Calibration
    detector: Detector
    placement: Placement  # used where the axes are not searched for
    probe: Array | None = None
    field: Array | None = None  # to start from, along with the probe
    modes: int | None = None


@dataclass(frozen=True, eq=False)
class ScanSolution:
    """A plan's fit so far, with the axes, the noise and the notes that go with it."""

    fit: ScanFit
    axes: Axes
    notes: tuple[str, ...] = ()
    noise: Noise | None = None  # the noise model under which the fit maximises the likelihood
    twin_settled: bool = False  # whether the sign of --focus-distance has chosen between the twins
    from_given_probe: bool = False  # whether the fit started from the user's probe
