"""PhaseCut."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from prcli.arrays import Array, squared
from prcli.errors import InputError
from prcli.operators.abilities import Rows
from prcli.problem.problem import Problem
from prcli.solvers.lifted.base import Cost, Refined, sees_real_part
from prcli.solvers.lifted.cuts import BlockCut, Cut, InteriorCut, SpectralCut
from prcli.solvers.lifted.dense import LiftedSize
from prcli.solvers.lifted.equal_phases import EqualPhases
from prcli.solvers.lifted.lifting import dagger, rank_one_ratio
from prcli.solvers.lifted.low_rank import LowRankCut
from prcli.solvers.lifted.sparse_cut import SparseCut
from prcli.solvers.options import setting

ALGORITHMS: dict[str, type[Cut]] = {
    "interior": InteriorCut,
    "block": BlockCut,
    "low-rank": LowRankCut,
    "spectral": SpectralCut,
    "admm": SparseCut,
}
_INTERIOR_SECONDS = 30  # the interior-point method is chosen if it is estimated to take no longer


def require_redundancy(name: str, problem: Problem) -> None:
    """Raise InputError if equations do not outnumber unknowns, since any phases would fit."""
    size = LiftedSize.of(problem)
    if size.rows * (1 + size.real) <= size.columns:
        raise InputError(
            f"{name} needs more measurements than pixels, but there are {size.rows:,} for"
            f" {size.columns:,}, so any phases fit.\n"
            "Give a tight --support, or use --method cprl if the field is sparse."
        )


class PhaseCut(Refined):
    """Relax the search for the missing phases to a semidefinite program like that of MaxCut.

    Waldspurger, d'Aspremont and Mallat (2015). Small problems go to an interior-point method,
    large ones to a matrix-free one of low rank. With --real it solves the real form of section
    3.6.4. The solution is rounded to phases, and their field refined by altmin.

    --equal-phases gives measurements one unknown phase (sections 3.6.1 and 3.6.2), and l1 adds the
    penalty of section 4.8 on the field's lifted matrix.

    The result's phase_uncertainty is the paper's diag(U - v vᴴ), with zero frequency in the corner.
    It describes the relaxation, not the refined field.
    """

    name = "phasecut"
    remedy = "Use --method auto, or --set algorithm=low-rank with a small rank."

    @dataclass(frozen=True)
    class Options(Refined.Options):
        algorithm: str = setting(
            "auto",
            "Chosen by size, or: interior point, block coordinate descent, matrix-free,"
            " the eigenvector shortcut of section 3.4, or ADMM for l1",
            choices=("auto", *ALGORITHMS),
        )
        trace: float = setting(0.0, "PhaseCutMod: the weight γ of the field's energy", at_least=0)
        rounding: str = setting(
            "eigenvector", "How U is rounded to phases", choices=("eigenvector", "random")
        )
        samples: int = setting(20, "Random rounding only: how many draws to compare", at_least=1)
        rank: int = setting(8, "Low-rank only: the rank of U", at_least=2)
        barrier: float = setting(1e-6, "Block only: Algorithm 3's ν", at_least=0, at_most=0.5)
        l1: float = setting(
            0.0, "The weight of section 4.8's penalty, for a sparse field", at_least=0
        )

    @staticmethod
    def algorithm(problem: Problem, options: Any) -> str:
        """Return the algorithm's name: the one asked for, or one that suits the problem's size."""
        if options.algorithm != "auto":
            return str(options.algorithm)
        if options.l1:
            return "admm"
        if not isinstance(problem.operator, Rows):
            return "low-rank"
        cost = InteriorCut.cost(problem, options)
        small = cost.seconds <= _INTERIOR_SECONDS and cost.memory <= (
            problem.max_memory or math.inf
        )
        return "interior" if small else "low-rank"

    @classmethod
    def cost(cls, problem: Problem, options: Any) -> Cost:
        """Estimate the memory and operations of the algorithm that this problem will get."""
        return ALGORITHMS[cls.algorithm(problem, options)].cost(problem, options)

    @classmethod
    def is_matrix_free(cls, problem: Problem, options: Any) -> bool:
        """Say whether the algorithm is the low-rank one, the only one that needs no matrix."""
        return cls.algorithm(problem, options) == "low-rank"

    @classmethod
    def check(cls, problem: Problem, options: Any) -> None:
        """Refuse settings that conflict, and problems that are too large or have too few data."""
        algorithm = cls.algorithm(problem, options)
        if bool(options.l1) != (algorithm == "admm"):
            raise InputError("--set l1=W and the algorithm admm need each other. Give only l1.")
        if algorithm == "spectral" and problem.equal_phases is not None:
            raise InputError(
                "The algorithm spectral takes no --equal-phases. Leave out --set algorithm."
            )
        super().check(problem, options)
        if not options.l1:  # with l1, the penalty chooses among the phases that fit
            require_redundancy(cls.name, problem)

    def prepare(self, given_start: bool) -> None:
        """Choose the algorithm for the relaxation, and initialise it."""
        super().prepare(given_start)
        self._equal = None if self.problem.equal_phases is None else EqualPhases(self.problem)
        kind = ALGORITHMS[self.algorithm(self.problem, self.options)]
        self.cut = kind(self.problem, self.field if given_start else None, self.options, self.rng)
        self.carried = (*Refined.carried, *(f"cut.{name}" for name in kind.carried))

    def relax(self) -> Array:
        """Make one iteration of the chosen algorithm, and round its solution after the last."""
        estimate = self.cut.step()
        self.relaxed = self.cut.done
        return self._rounded() if self.relaxed else estimate

    def _solution(self) -> tuple[Array, Array, Array, Array]:
        """Return the fields Y, the factor W of U = W Wᴴ, and the eigenvalues and vectors of WᴴW."""
        fields = self.cut.fields()
        factor = np.stack([self.operator.forward(field).ravel() for field in fields], axis=1)
        norms = np.sqrt(squared(factor).sum(axis=1))
        has_phase = (self.operator.natural(self.problem.data).ravel() > 0) & (norms > 0)
        factor *= (has_phase / np.where(has_phase, norms, 1))[:, None]
        gram = dagger(factor) @ factor
        return fields, factor, *np.linalg.eigh(gram.real if sees_real_part(self.problem) else gram)

    def _rounded(self) -> Array:
        """Round the relaxed solution to a field, by its top eigenvector or by random draws."""
        fields, _, _, mixtures = self._solution()
        if self.options.rounding == "eigenvector":
            return self.leading(np.tensordot(mixtures.T[-2:], fields, 1))
        shape = (self.options.samples, len(fields))
        draws = self.rng.standard_normal(shape)
        if not sees_real_part(self.problem):
            draws = draws + 1j * self.rng.standard_normal(shape)
        samples = (self._with_phases_of(np.tensordot(draw, fields, 1)) for draw in draws)
        return min(samples, key=self.problem.residual)

    def _with_phases_of(self, field: Array) -> Array:
        """Return the least-squares field for the measured amplitudes and this field's phases."""
        self.constraints.turn(field)
        field = field.astype(self.operator.dtype)
        self.alternate(field)
        return field

    def alternate(self, field: Array) -> float:
        """Make one step of altmin in place, honouring equal phases, and return the residual."""
        if not self._equal:
            return super().alternate(field)
        self._equal.alternate(field)
        return self.problem.residual(field)

    def finish(self) -> dict[str, Any]:
        """Return the algorithm's name, the rank-one ratio, and the uncertainty of each phase.

        The uncertainty is diag(U - v vᴴ): 0 for a certain phase, and NaN where there is no
        amplitude.
        """
        extras = {"algorithm": self.algorithm(self.problem, self.options)}
        if isinstance(self.cut, SpectralCut):
            return extras
        _, factor, values, mixtures = self._solution()
        uncertainty = np.where(factor.any(axis=1), 1 - squared(factor @ mixtures[:, -1]), np.nan)
        return extras | {
            "rank_one_ratio": rank_one_ratio(values),
            "phase_uncertainty": uncertainty.clip(0)
            .astype(np.float32)
            .reshape(self.operator.data_shape),
        }
