"""A scan's fit, and the stages of gradient descent and of L-BFGS that improve it."""

import copy
import functools
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from prcli.arrays import Array
from prcli.kernels import windows
from prcli.scan.problem.estimate import ScanEstimate
from prcli.scan.problem.misfit import Misfit
from prcli.scan.problem.problem import ScanProblem
from prcli.scan.solvers.base import ScanSolver, ScanTask, estimate_of
from prcli.scan.solvers.descent import BatchDescent
from prcli.scan.solvers.lbfgs import ScanLBFGS
from prcli.solvers.driver import Driver
from prcli.solvers.task import LIMIT

_DIVERGED = 1.5  # descent has diverged if it raises the residual by this factor
ROUNDS, _ROUND = 6, 40  # the most rounds of any loop, and the passes in a round of L-BFGS
_HOPELESS = 0.15  # the unexplained variance after a whole round at which a fit is given up
DECIDING_FRAMES = 300  # a patch of this many frames is enough to choose the modes and background
# Progress is the fraction by which a few passes lower the residual: see ScanFit.polished.
SCAN_ROUGH = 0.01  # below this progress, a fit is good enough to compare with another


@dataclass(frozen=True, eq=False)
class ScanFit:
    """An estimate, the problem that it is fitted to, and the names of its free unknowns.

    The field is always free. Every method returns a new fit, and leaves this one as it is.
    """

    problem: ScanProblem
    estimate: ScanEstimate
    free: tuple[str, ...] = ()
    residual: float = 1.0  # the residual at the end of the fit's last stage
    stop: str = LIMIT

    @property
    def is_large(self) -> bool:
        """Whether the scan has so many frames that a patch of them is much cheaper to fit.

        Such a scan also needs fewer passes of `descent`, since each batch then has frames enough
        to give a step without much noise.
        """
        return len(self.problem.frames) > 2 * DECIDING_FRAMES

    @functools.cached_property
    def _sums(self) -> Array:
        """Each frame's misfit of amplitudes and its slopes, in the columns of kernels.windows."""
        return self.problem.with_likelihood(0).sums(self.estimate)

    @property
    def misfits(self) -> Array:
        """Each frame's sum of squared differences between fitted and measured amplitudes."""
        return self._sums[:, windows.MISFIT]

    @property
    def exposure_slopes(self) -> Array:
        """Half the derivative of each frame's misfit by a factor on its fitted amplitudes."""
        return self._sums[:, windows.BY_EXPOSURE]

    def slopes(self) -> Array:
        """Make a pass with gradients, and return each frame's sums (see kernels.windows).

        Unlike the sums of a pass without gradients, these include the slopes by the beam's
        pointing.
        """
        sweep = self.estimate.sweep(self.problem.engine, self.problem.frames)
        return self.problem.with_likelihood(0).sweep(sweep, np.zeros_like(sweep.field, order="C"))

    def rescaled_misfits(self, factors: Array | None = None) -> Array:
        """Return each frame's misfit after its fitted amplitudes are multiplied by a factor.

        By default, each frame gets its least-squares factor.
        """
        slopes = self.exposure_slopes
        powers = np.maximum(self.problem.energies + 2 * slopes - self.misfits, 1e-30)
        changes = -slopes / powers if factors is None else factors - 1
        return np.asarray(np.maximum(self.misfits + changes * (2 * slopes + changes * powers), 0))

    def of_frames(self, chosen: Array) -> Self:
        """Return the fit restricted to the chosen frames."""
        problem, estimate = self.problem.of_frames(chosen), self.estimate.of_frames(chosen)
        return replace(self, problem=problem, estimate=estimate)

    def at(self, estimate: ScanEstimate) -> Self:
        """Return the fit with another estimate."""
        return replace(self, estimate=estimate)

    def freeing(self, *names: str) -> Self:
        """Return the fit with these unknowns free too."""
        return self._with_free(tuple(dict.fromkeys((*self.free, *names))))

    def holding(self, *names: str) -> Self:
        """Return the fit with these unknowns held fixed."""
        return self._with_free(tuple(name for name in self.free if name not in names))

    def _with_free(self, free: tuple[str, ...]) -> Self:
        """Return the fit with other unknowns free. It keeps any sums, which took a pass."""
        fit = copy.copy(self)
        vars(fit)["free"] = free
        return fit

    def run(self, driver: Driver, solver: type[ScanSolver], passes: int, **stopping: Any) -> Self:
        """Run a solver from the estimate for at most so many passes, and return the new fit."""
        if driver.spent:
            return replace(self, stop=LIMIT)
        passes = int(min(passes, driver.passes_left))
        options = solver.Options(self.estimate, self.free, passes)
        fit = driver.run(ScanTask(solver, self.problem, None, options, passes, **stopping))
        estimate = estimate_of(fit, self.estimate)
        return replace(self, estimate=estimate, residual=fit.residual, stop=fit.stop)

    def descended(self, driver: Driver, passes: int) -> Self:
        """Run mini-batch gradient descent, and keep its result unless it has diverged.

        Descent has no line search, so nothing else would catch steps that are too long.
        """
        fit = self.run(driver, BatchDescent, passes)
        return fit if fit.residual < _DIVERGED * self.residual else self

    def polished(self, driver: Driver, passes: int, progress: float) -> Self:
        """Run L-BFGS for as long as three passes lower the residual by the fraction `progress`."""
        return self.run(driver, ScanLBFGS, passes, progress=progress, patience=3)

    def converged(self, driver: Driver, progress: float) -> Self:
        """Run L-BFGS until it makes less than this progress, or the fit proves hopeless.

        It restarts after each round of passes, to renew its preconditioner and recentre its
        windows.
        """
        fit = self
        for _ in range(ROUNDS):
            fit = fit.polished(driver, _ROUND, progress)
            if fit.stop != LIMIT or Misfit.of(fit.problem, fit.estimate).unexplained > _HOPELESS:
                break
        return fit
