"""Printing to the terminal. Text from files and options is always shown as plain text."""

import json
import math
import re
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import click

json_option = click.option(
    "--json",
    "as_json",
    is_flag=True,
    help="Print the outcome as one JSON object, and nothing else, on standard output.",
)

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def plain(text: object) -> str:
    """Escape control characters, so that a terminal shows them and does not obey them."""
    return _CONTROL_CHARACTERS.sub(lambda found: ascii(found[0])[1:-1], str(text))


def say(text: str = "") -> None:
    """Print a line of the result on standard output."""
    click.echo(plain(text))


def note(text: str) -> None:
    """Print a line of progress, a note or an error on standard error."""
    print(plain(text), file=sys.stderr, flush=True)


def warn(text: str) -> None:
    """Print a warning on standard error."""
    note(f"Warning: {text}")


def print_json(content: dict[str, Any]) -> None:
    """Print a dictionary as indented, strictly valid JSON on standard output."""
    click.echo(json.dumps(_strict_json(content), indent=2))


def print_facts(facts: Iterable[tuple[str, object]]) -> None:
    """Print labels and values in two aligned columns, unwrapped so that grep finds whole lines."""
    rows = list(facts)
    width = max(len(name) for name, _ in rows)
    for name, value in rows:
        say(f"{name:{width}}  {value}")


def cell(value: object) -> str:
    """Format a table's value: a float to three significant digits, and None as a dash."""
    if isinstance(value, float):
        return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
    return "-" if value is None else str(value)


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]], title: str = "") -> None:
    """Print a table under an optional title, folding its cells to the terminal's width."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for name in header:
        table.add_column(Text(name), overflow="fold")
    for row in rows:
        table.add_row(*(Text(plain(cell)) for cell in row))
    if title:
        say(title)
    Console(width=None if sys.stdout.isatty() else 160).print(table)


def _strict_json(value: Any) -> Any:
    """Convert a value to types that JSON holds: arrays to lists, NaN to null, paths to text."""
    if isinstance(value, dict):
        return {str(key): _strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict_json(item) for item in value]
    if hasattr(value, "tolist"):
        return _strict_json(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
