"""Phase retrieval: recover a complex field from intensities, and say whether it worked."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from prcli.api import load, reconstruct
    from prcli.errors import InputError
    from prcli.operators.filters import FilterBank
    from prcli.operators.linear import Linear
    from prcli.operators.masked_near_field import MaskedNearField
    from prcli.operators.masks import CodedDiffraction
    from prcli.operators.matrix import Matrix
    from prcli.operators.near_field import NearField
    from prcli.operators.pattern import SinglePattern
    from prcli.operators.scan import Scan
    from prcli.operators.wavelets import CauchyWavelets
    from prcli.result import Result

__version__ = "0.3.0"
__all__ = [
    "CauchyWavelets",
    "CodedDiffraction",
    "FilterBank",
    "InputError",
    "Linear",
    "MaskedNearField",
    "Matrix",
    "NearField",
    "Result",
    "Scan",
    "SinglePattern",
    "load",
    "reconstruct",
]

# Loaded on use, so that the command line starts without NumPy.
_HOMES = {
    "CauchyWavelets": "operators.wavelets",
    "CodedDiffraction": "operators.masks",
    "FilterBank": "operators.filters",
    "InputError": "errors",
    "Linear": "operators.linear",
    "MaskedNearField": "operators.masked_near_field",
    "Matrix": "operators.matrix",
    "NearField": "operators.near_field",
    "Result": "result",
    "Scan": "operators.scan",
    "SinglePattern": "operators.pattern",
    "load": "api",
    "reconstruct": "api",
}


def __getattr__(name: str) -> Any:
    """Import a public name from its module on first use."""
    if name not in _HOMES:
        raise AttributeError(f"module 'prcli' has no attribute '{name}'")
    return getattr(importlib.import_module(f"prcli.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
