"""Builds the sentences of a verdict's reason that name a cause or a remedy."""

import math

import numpy as np

from prcli.operators.abilities import Masked
from prcli.problem.prediction import Instrument
from prcli.problem.problem import Problem
from prcli.quality.checks import percent
from prcli.quality.misfit_places import misfit_place
from prcli.quality.optimum import Optimum

# A calibration term is named if it explains this fraction of what the most important one does.
_WORTH_NAMING = 0.1
# Unlit pixels are put down to chance up to this many times the count that independent masks give.
_CHANCE_FACTOR = 3


def unfitted_terms(best: Optimum) -> str:
    """Return a sentence that names the calibration terms that the run should have fitted.

    It also says which option would fit them, and by how much that would lower the error.
    """
    problem, terms = best.solution.kept(best.given), best.solution.terms

    def misfit_without(name: str) -> float:
        """Return the sum of squared amplitude misfits with all terms but the named one."""
        others = [term for term in terms if term.name != name]
        moduli = Instrument(problem.operator, others).predicted(best.field)
        return float(np.sum((problem.amplitudes - moduli) ** 2, where=problem.measured))

    least = misfit_without("")
    gains = [misfit_without(term.name) - least for term in best.hidden]
    pairs = sorted(zip(gains, best.hidden, strict=True), key=lambda pair: -pair[0])
    named = [term for gain, term in pairs if gain >= _WORTH_NAMING * pairs[0][0]] or [pairs[0][1]]
    wanted = all(term.name in best.given.calibration.tried for term in named)
    remedy = "more --iterations" if wanted else "--calibrate auto"
    return (
        f"The set-up is not as stated ({'; '.join(term.describe() for term in named)}):"
        f" {remedy} would lower the error from about {percent(best.error)}"
        f" to {percent(best.calibrated_error)}."
    )


def remaining_misfit(best: Optimum) -> str:
    """Return a sentence on how large the misfit beyond known noise is, and where it lies."""
    noise, place = best.noise, misfit_place(best.problem, best.field)
    if noise and noise.over_known:
        size = f"The misfit is {noise.over_known:.2g} times what noise explains"
    elif noise and noise.structured:
        size = f"A residual of {best.residual:.2g} remains that is not noise"
    else:
        size = f"A residual of {best.residual:.2g} remains, from noise or from a fault"
    return f"{size}, {place}."


def priors_to_offer(problem: Problem) -> str:
    """Return a clause that suggests --real or --support, or "" if both are in use.

    A prior that does not hold makes the field worse, so each suggestion states its condition.
    """
    if not problem.constraints.real:
        return ", or give --real if the field has no phase at all"
    if problem.constraints.support is None:
        return ", or give --support if part of the field is empty"
    return ""


def remedy_for_unlit(problem: Problem) -> str:
    """Return the advice for a field that has pixels on which no measurement depends."""
    operator = problem.operator
    if isinstance(operator, Masked) and operator.traits.diagonal_in == "pixels":
        by_chance = math.prod(float(np.mean(mask == 0)) for mask in operator.masks)
        if operator.scrambles and problem.unlit <= _CHANCE_FACTOR * (
            by_chance * operator.field_size + 1
        ):
            return "every mask happens to cover those pixels, so add a frame with an open mask"
    if operator.traits.far_field:
        return "if nothing is there, say so with --support"
    return f"measure more of it{priors_to_offer(problem)}"
