"""Writes the report on a result file, as a web page or as a figure."""

import json
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from prcli.errors import InputError
from prcli.files.output.atomic import staged_files
from prcli.files.output.names import require_not_inputs, require_writable
from prcli.files.output.provenance import RESOURCES, Provenance
from prcli.files.output.result import read_provenance, read_result
from prcli.pictures.report.page import Record, figure, page
from prcli.settings import Settings


def write_report(source: Path, output: Path | None, overwrite: bool) -> tuple[Path, str]:
    """Write a result's report as HTML or PNG. Return the path written, and the verdict."""
    result, provenance = read_result(source), read_provenance(source)
    path = output or source.with_suffix(".html")
    suffix = path.suffix.lower()
    if suffix not in (".html", ".htm", ".png"):
        raise InputError(f"-o {path}: a report is a page or a figure. End it in .html or .png.")
    require_not_inputs([path], [source, *map(Path, provenance.checksums)])
    require_writable([path], overwrite)
    if suffix == ".png":
        content = figure(result, source.name)
    else:
        content = page(result, _record(source, provenance)).encode()
    with staged_files() as staged:
        staged(path).write_bytes(content)
    return path, result.verdict


def repeating_command(provenance: Provenance) -> str:
    """Return a `prcli reconstruct` command line that repeats a run.

    It spells out each setting that is not the default, since the original command may have been a
    batch, or may have used a --config file that has changed since.
    """
    defaults = json.loads(json.dumps(Settings().options()))
    words = ["prcli", "reconstruct"]
    for name, value in provenance.settings.items():
        if value != defaults.get(name) and name not in RESOURCES:
            for text in _spelt(name, value):
                option = f"--{name.replace('_', '-')}"
                words += [option] if value is True else [option, text]
    dashed = any(spec.startswith("-") for spec in provenance.inputs)
    return shlex.join([*words, *["--"] * dashed, *provenance.inputs])


def _spelt(name: str, value: Any) -> Iterator[str]:
    """Yield an option's value as it is typed: nothing if unset, and each value if repeated."""
    if isinstance(value, dict):
        yield from (f"{key}={item}" for key, item in value.items())
    elif name == "energy" and value:  # the one option that insists on its unit
        yield f"{_text(value)}eV"
    elif value is not None and value is not False:
        yield ",".join(map(_text, value if isinstance(value, list) else [value]))


def _text(value: Any) -> str:
    """Format a value, with floats to 14 digits to hide the rounding of a unit's conversion."""
    return f"{value:.14g}" if isinstance(value, float) else str(value)


def _record(source: Path, provenance: Provenance) -> Record:
    """Collect the report's record of the run: its commands, settings and inputs' checksums."""
    commands = {repeating_command(provenance): "To repeat the run"}
    commands.setdefault(provenance.command, "As it was given")
    settings = [
        (f"--{name.replace('_', '-')}", "yes" if value is True else text)
        for name, value in provenance.settings.items()
        for text in _spelt(name, value)
    ]
    labelled = [(label, line) for line, label in commands.items()]
    return Record(source.name, labelled, settings, list(provenance.checksums.items()))
