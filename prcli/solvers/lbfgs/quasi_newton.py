"""L-BFGS, one evaluation at a time.

SciPy's cannot be stepped, saved or preconditioned, and works only on real double-precision vectors.
"""

import inspect
import math
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from prcli.arrays import Array
from prcli.kernels.pointwise import add_multiple, real_dot

# Armijo's condition: the fraction of the predicted decrease that a step must achieve.
_ARMIJO = 1e-4
_LARGEST_STRETCH = 1e30  # a bound on the inverse Hessian's scale, which a flat loss makes infinite
_NEGLIGIBLE_CHANGE = 2e-6  # a relative change of the loss near single precision's rounding


class QuasiNewton:
    """Preconditioned L-BFGS with a backtracking line search, driven one evaluation at a time.

    The caller evaluates the loss at `trial`, fills `trial_gradient`, and calls `report`. Gradients
    are with respect to the conjugate variable, so a step s changes the loss by 2 Re(gᴴs). `stretch`
    scales the preconditioner to give the initial inverse Hessian.
    """

    carried = (
        *("trial", "gradient", "steps", "changes", "curvatures"),
        *("loss", "pairs", "stretch", "idle", "refusals"),
    )

    def __init__(self, start: Array, memory: int, precondition: Callable[[Array], None]) -> None:
        """Make `start` the first trial point, and allocate a history of `memory` steps."""
        # A strong reference to a solver's method would form a cycle, and keep its arrays alive.
        bound = inspect.ismethod(precondition)
        self._preconditioner: Any = (
            weakref.WeakMethod(precondition) if bound else lambda: precondition
        )
        self.trial, self.trial_gradient = start.copy(), np.zeros_like(start)
        self.gradient, self._work = np.zeros_like(start), np.zeros_like(start)
        self.steps, self.changes = (np.zeros((memory, start.size), start.dtype) for _ in range(2))
        self.curvatures = np.ones(memory)
        self.loss, self.stretch = math.inf, 1.0
        self.pairs = self.idle = self.refusals = 0

    @property
    def begun(self) -> bool:
        """Whether a first point with a finite loss has been accepted."""
        return self.loss < math.inf

    @property
    def settled(self) -> bool:
        """Whether the loss has stopped changing, or the line search keeps failing."""
        return self.idle >= 4 or self.refusals >= 12

    def report(self, point: Array, loss: float, first_step: float) -> bool:
        """Take the loss at the trial point, accept or reject that point, and set the next trial.

        If Armijo's condition holds, `point` is moved to the trial and True is returned.
        `first_step` scales the very first step, for which no curvature is known.
        """
        step = np.subtract(self.trial, point, out=self._work)
        promised = 2 * real_dot(self.gradient, step)
        fall = self.loss - loss
        self.idle = self.idle + 1 if abs(fall) <= _NEGLIGIBLE_CHANGE * loss < math.inf else 0
        if not fall >= max(-_ARMIJO * promised, 0):
            self._step_back(point, promised, fall)
            return False
        if self.begun:
            self._remember(step)
        else:
            self.stretch = first_step
        self.loss, self.refusals = loss, 0
        np.copyto(point, self.trial)
        np.copyto(self.gradient, self.trial_gradient)
        self.trial -= self._newton_step()
        return True

    def _step_back(self, point: Array, promised: float, fall: float) -> None:
        """Shorten a rejected step by quadratic interpolation.

        If that keeps failing, or the step does not descend, the history is dropped.
        """
        self.refusals += 1
        if promised >= 0 or self.refusals == 4:  # the remembered curvature misleads
            self.pairs = 0
            np.subtract(point, self._newton_step(), out=self.trial)
            self.stretch /= 4
            return
        fraction = promised / (2 * (promised + fall)) if math.isfinite(fall) else 0.0
        np.copyto(self.trial, point)
        add_multiple(self.trial, self._work, min(max(fraction, 0.1), 0.5))

    def _remember(self, step: Array) -> None:
        """Add an accepted step and its change of gradient to the history, and update `stretch`."""
        curvature = real_dot(step, self.trial_gradient) - real_dot(step, self.gradient)
        if curvature <= 0:
            self.stretch *= 2
            return
        slot = self.pairs % len(self.steps)
        self.steps[slot] = step
        change = np.subtract(self.trial_gradient, self.gradient, out=self.changes[slot])
        np.copyto(self._work, change)
        self._preconditioner()(self._work)
        bend, longest = real_dot(change, self._work), min(1e6 * self.stretch, _LARGEST_STRETCH)
        self.stretch = curvature / bend if curvature < bend * longest else longest
        self.curvatures[slot] = curvature
        self.pairs += 1

    def _newton_step(self) -> Array:
        """Return the approximate inverse Hessian times the gradient, by the two-loop recursion."""
        memory, vector = len(self.steps), self._work
        slots = [pair % memory for pair in range(max(self.pairs - memory, 0), self.pairs)]
        np.copyto(vector, self.gradient)
        alphas = {}
        for slot in reversed(slots):
            alphas[slot] = real_dot(self.steps[slot], vector) / self.curvatures[slot]
            add_multiple(vector, self.changes[slot], -alphas[slot])
        self._preconditioner()(vector)
        vector *= self.stretch
        for slot in slots:
            beta = real_dot(self.changes[slot], vector) / self.curvatures[slot]
            add_multiple(vector, self.steps[slot], alphas[slot] - beta)
        return vector
