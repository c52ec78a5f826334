"""A method's own settings: how they are declared, and how `--set` reaches them."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from prcli.errors import InputError

Value = TypeVar("Value", bool, int, float, str)
_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def setting(
    default: Value,
    meaning: str,
    *,
    choices: Sequence[str] = (),
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
) -> Value:
    """Declare a setting of a method's Options, with its help text and its allowed values.

    Its type is that of the default.
    """
    limits = {"above": above, "at least": at_least, "at most": at_most}
    limits = {words: limit for words, limit in limits.items() if limit is not None}
    metadata = {"meaning": meaning, "choices": tuple(choices), "limits": limits}
    return dataclasses.field(default=default, metadata=metadata)


def settings_of(options: type) -> dict[str, dataclasses.Field[Any]]:
    """Return the fields of an Options class by the names that users type."""
    return {field.name.replace("_", "-"): field for field in dataclasses.fields(options)}


def parse_options(classes: Mapping[str, type], given: Mapping[str, Any]) -> dict[str, Any]:
    """Build each method's Options from the --set values, refusing unknown names.

    A setting goes to every method of a chain that has it.
    """
    given = {name.replace("_", "-"): value for name, value in given.items()}
    declared = {method: settings_of(options) for method, options in classes.items()}
    known = sorted({name for fields in declared.values() for name in fields})
    for name in given.keys() - set(known):
        offer = f"Its settings: {', '.join(known)}." if known else "It has none."
        raise InputError(f"--set {name}: {','.join(classes)} has no such setting. {offer}")
    return {
        method: classes[method](
            **{
                fields[name].name: _parse(name, fields[name], given[name])
                for name in fields & given.keys()
            }
        )
        for method, fields in declared.items()
    }


def allowed(field: dataclasses.Field[Any]) -> str:
    """Say in words which values a setting takes."""
    if field.metadata["choices"]:
        return " or ".join(field.metadata["choices"])
    kind = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
    limits = " and ".join(f"{words} {at:g}" for words, at in field.metadata["limits"].items())
    return f"{kind[type(field.default)]} {limits}".strip()


def _parse(name: str, field: dataclasses.Field[Any], given: Any) -> Any:
    """Convert a --set value to the setting's type, or raise InputError if it is not allowed."""
    kind: Any = type(field.default)
    choices, limits = field.metadata["choices"], field.metadata["limits"]
    try:
        value = _TRUTH[str(given).lower()] if kind is bool else kind(str(given))
    except (KeyError, ValueError):
        valid = False
    else:
        valid = (not choices or value in choices) if kind is str else _within(value, limits)
    if not valid:
        raise InputError(f"--set {name}={given}: the value must be {allowed(field)}.")
    return value


def _within(value: float, limits: Mapping[str, float]) -> bool:
    """Say whether a number is finite and within a setting's limits."""
    return (
        math.isfinite(value)
        and value > limits.get("above", -math.inf)
        and limits.get("at least", -math.inf) <= value <= limits.get("at most", math.inf)
    )
