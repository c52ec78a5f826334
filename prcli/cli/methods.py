"""The command `prcli methods`, which lists the methods and their settings."""

import inspect
from typing import Any

import click

from prcli.cli import console
from prcli.solvers.registry import AUTO, METHODS, Method, find_method


@click.command("methods")
@click.argument("name", required=False)
@console.json_option
def command(name: str | None, as_json: bool) -> None:
    """List the methods, with the models that each takes, its cost per pass and when to use it.

    With NAME, describe that method and list the settings that --set takes, with their defaults.
    """
    if name is not None:
        _show(find_method(name), as_json)
    elif as_json:
        console.print_json({"methods": [_entry(method) for method in METHODS]})
    else:
        rows = ((", ".join((m.name, *m.aliases)), m.models, m.cost, m.use) for m in METHODS)
        console.print_table(("method", "models", "cost of a pass", "use"), rows)
        console.say("\nA is the operator, with m measurements of n values, K of them nonzero.")


def _entry(method: Method) -> dict[str, Any]:
    """Return a method's row of the list, as a dictionary for the JSON."""
    return {name: getattr(method, name) for name in ("name", "aliases", "models", "cost", "use")}


def _show(method: Method, as_json: bool) -> None:
    """Print one method's description, and the settings that --set takes for it."""
    from prcli.plans import auto
    from prcli.solvers.options import allowed, settings_of

    solver = None if method.name == AUTO else method.load()
    description = inspect.getdoc(solver or auto.solve_automatically) or ""
    settings = [
        {"name": name, "default": f.default, "takes": allowed(f), "meaning": f.metadata["meaning"]}
        for name, f in (settings_of(solver.Options) if solver else {}).items()
    ]
    if as_json:
        console.print_json(_entry(method) | {"description": description, "settings": settings})
        return
    console.say(f"{description}\n")
    facts = [("models", method.models), ("cost", method.cost), ("use", method.use)]
    console.print_facts([*facts, *([("passes", f"at most {solver.passes}")] if solver else [])])
    if settings:
        console.say()
        rows = (
            [str(v).lower() if isinstance(v, bool) else v for v in s.values()] for s in settings
        )
        console.print_table(("--set", "default", "takes", "meaning"), rows)
