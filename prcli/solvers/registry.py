"""The list of methods. It imports none of them, so that --help starts at once."""

import difflib
import importlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from prcli.errors import InputError

if TYPE_CHECKING:
    from prcli.solvers.base import Solver

AUTO, NONE = "auto", "none"


@dataclass(frozen=True)
class Method:
    """A built-in method's entry in the registry: where its class is, and what help says of it."""

    name: str
    location: str  # module.Class, in this package
    models: str
    cost: str  # of one pass
    use: str
    aliases: tuple[str, ...] = ()
    finds_sparsity: bool = False  # so --basis needs no --sparsity
    takes_equal_phases: bool = False
    # For a lifted method, the settings that switch off the refinement after the relaxation.
    unrefined: Mapping[str, str] | None = None

    def load(self) -> type["Solver"]:
        """Import and return the method's solver class."""
        module, name = self.location.rsplit(".", 1)
        solver: type[Solver] = getattr(importlib.import_module(f"prcli.solvers.{module}"), name)
        return solver


@dataclass(frozen=True)
class OwnMethod:
    """A user's generator function, and the operator that it is to be given."""

    function: Callable[..., Iterable[Any]]
    operator: Any
    finds_sparsity = takes_equal_phases = False

    @property
    def name(self) -> str:
        """The name of the user's function, as the log and the result show it."""
        return str(getattr(self.function, "__name__", "own method"))

    def __str__(self) -> str:
        return self.name

    def load(self) -> type["Solver"]:
        """Return a solver class that runs the user's generator."""
        from prcli.solvers.own import solver_of

        return solver_of(self)


_PAIR = "A and its adjoint"

METHODS = (
    Method(AUTO, "", "all", "that of its stages", "The default: a plan that suits the data"),
    Method("ep", "ep.solver.ExpectationPropagation", "all", _PAIR, "Fewest frames, fewest passes"),
    Method("lbfgs", "lbfgs.solver.LBFGS", "all", _PAIR, "The best fit near a good start"),
    Method("altmin", "altmin.AltMin", "all", _PAIR, "A simple baseline; 6+ masks", ("er", "gs")),
    Method(
        "altmin-resampled",
        "resampled.ResampledAltMin",
        "all but one pattern",
        _PAIR,
        "The form that the theory covers; very many measurements",
    ),
    Method(
        "sparse-altmin",
        "resampled.SparseAltMin",
        "matrix, masks, filters",
        "K columns of A",
        "A few strong values; needs --sparsity",
    ),
    Method(
        "hio", "projections.methods.HybridInputOutput", "all", _PAIR, "One pattern; finds a support"
    ),
    Method(
        "raar", "projections.methods.RelaxedReflections", "all", _PAIR, "As hio; calmer with noise"
    ),
    Method("kaczmarz", "kaczmarz.Kaczmarz", "all", "A, row by row", "Matrices, little noise"),
    Method("wirtinger", "wirtinger.WirtingerFlow", "all", _PAIR, "A baseline; 8+ masks"),
    Method("block-kaczmarz", "kaczmarz.BlockKaczmarz", "all", _PAIR, "Many frames, little noise"),
    Method(
        "greedy-phase",
        "lifted.greedy_phase.GreedyPhase",
        "all",
        "m n",
        "A baseline; small fields",
        takes_equal_phases=True,
        unrefined={},
    ),
    Method(
        "phasecut",
        "lifted.phasecut.PhaseCut",
        "all",
        "m³; 8 fields if large",
        "Convex; wavelets",
        takes_equal_phases=True,
        unrefined={"refine": "0"},
    ),
    Method(
        "phaselift",
        "lifted.phaselift.PhaseLift",
        "all",
        "m³ + n³",
        "Convex; small fields",
        unrefined={"refine": "0"},
    ),
    Method(
        "cprl",
        "lifted.cprl.CPRL",
        "all",
        "m n² + n³",
        "Convex; small, very sparse fields",
        unrefined={"refit": "false"},
        finds_sparsity=True,
    ),
    Method(
        "greedy-cprl",
        "lifted.greedy_cprl.GreedyCPRL",
        "all",
        "m n + m K²",
        "Very sparse fields",
        unrefined={"refit": "false"},
        finds_sparsity=True,
    ),
    Method(NONE, "unsolved.Unsolved", "all", "A, once", "Judges the --init field as it is"),
)
NAMES = tuple(name for method in METHODS for name in (method.name, *method.aliases))


def find_method(name: str) -> Method:
    """Return the method with this name or alias, or raise InputError with a suggestion."""
    for method in METHODS:
        if name in (method.name, *method.aliases):
            return method
    close = difflib.get_close_matches(name, NAMES, 1)
    hint = f"Did you mean {close[0]}?" if close else f"The methods: {', '.join(NAMES)}."
    raise InputError(f"There is no method '{name}'. {hint}")


def parse_chain(text: str | OwnMethod) -> list[tuple[Method | OwnMethod, int | None]]:
    """Parse a chain such as `hio:500,er:100` into pairs of a method and its passes (or None)."""
    if isinstance(text, OwnMethod):
        return [(text, None)]
    chain: list[tuple[Method | OwnMethod, int | None]] = []
    for link in text.split(","):
        name, colon, passes = (part.strip() for part in link.partition(":"))
        if colon and not (passes.isdecimal() and int(passes) > 0):
            raise InputError(
                f"--method {text}: '{passes}' is not a number of passes, as in er:100."
            )
        chain.append((find_method(name.lower()), int(passes) if colon else None))
    if any(method.name == AUTO for method, _ in chain) and (len(chain) > 1 or chain[0][1]):
        raise InputError(f"--method {text}: auto stands alone. Limit it with --iterations.")
    if any(method.name == NONE for method, _ in chain) and (len(chain) > 1 or chain[0][1]):
        raise InputError(f"--method {text}: none stands alone, since it makes no passes.")
    return chain
