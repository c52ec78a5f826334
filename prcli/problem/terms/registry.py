"""The names of the calibration terms, and which of them a run is to fit.

No term is imported here, so that --help stays quick.
"""

import importlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from prcli.problem.terms.base import Term

# In the order in which they act on the light.
TERMS = (
    "response",
    "crosstalk",
    "zero-order",
    "distances",
    "shifts",
    "rotation",
    "scale",
    "envelope",
    "blur",
    "exposures",
    "background",
)
TERM_NAMES = (*TERMS, "positions", "pointing", "travel")  # a scan's solvers fit those themselves


def find_term(name: str) -> type["Term"]:
    """Import and return the class of the calibration term with this name."""
    module = importlib.import_module(f"prcli.problem.terms.{name.replace('-', '_')}")
    term: type[Term] = getattr(module, name.title().replace("-", ""))
    return term


class Calibration(NamedTuple):
    """Which calibration terms a run is to fit, and which it holds fixed.

    `tried` terms are kept if the data confirm them, and `asked` terms in any case. `held` has the
    reports of terms that are known already. If terms were looked for in more data than these, as
    for one shot of many, `suspected` has those that were found but not wanted; otherwise it is
    None.
    """

    tried: tuple[str, ...] = ()
    asked: tuple[str, ...] = ()
    held: Mapping[str, Any] = {}
    suspected: Mapping[str, Any] | None = None


EXPOSURES_ONLY = Calibration(tried=("exposures",))
