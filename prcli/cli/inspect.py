"""The command `prcli inspect`, which shows what would be read from a file."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from typing import Any

import click

from prcli.cli import console
from prcli.cli.detector_options import frames_option, max_memory_option
from prcli.detector.settings import DetectorSettings
from prcli.errors import InputError
from prcli.files.spec import split_spec

_LENGTH_UNITS = ((1.0, "m"), (1e-3, "mm"), (1e-6, "um"), (1e-9, "nm"))


@click.command("inspect")
@click.argument("files", nargs=-1, required=True, metavar="FILE...")
@frames_option
@max_memory_option
@console.json_option
def command(files: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Show what prcli would read from each FILE, without reconstructing anything.

    It shows the dataset, its shape, type, range and bad pixels, and any geometry and scan
    positions that the file holds. For a result of prcli it shows the summary. Any other array is
    taken for frames, so remarks on bad pixels do not apply to a file of masks or of positions.

    FILE may be a folder of frames, or file.h5::/path/to/dataset. Data that are absent or damaged
    give exit code 2. With several FILEs, --json lists them under "inputs".
    """
    settings = DetectorSettings(**options)
    reports: list[dict[str, Any]] = []
    for spec in files:
        try:
            reports.append(_inspected(spec, settings))
        except InputError as error:
            if len(files) == 1:
                raise
            console.note(f"Error: {error}")
            reports.append({"name": spec, "error": str(error)})
            continue
        if not as_json:
            console.print_facts(_lines(reports[-1]))
            if spec is not files[-1]:
                console.say()
        for warning in reports[-1]["warnings"]:
            console.warn(warning)
    if as_json:
        console.print_json(reports[0] if len(files) == 1 else {"inputs": reports})
    if any("error" in report for report in reports):
        raise click.exceptions.Exit(2)


def _inspected(spec: str, settings: DetectorSettings) -> dict[str, Any]:
    """Inspect one input and return the facts for its JSON, with the summary if it is a result."""
    from prcli.commands.inspect import inspect_input

    report = asdict(inspect_input([spec], settings))
    path, dataset = split_spec(spec)
    if dataset is None and report["format"] == "HDF5":
        from prcli.files.output.result import is_result, read_summary
        from prcli.files.source import decoding

        with decoding(path):
            summary = read_summary(path) if is_result(path) else None
        if summary is not None:
            remarks = {key: list(summary.get(key, ())) for key in ("notes", "warnings")}
            report["field_pixel_size"] = summary.get("field_pixel_size")
            return summary | report | remarks | {"result": summary}
    return report


def _lines(report: dict[str, Any]) -> Iterator[tuple[str, object]]:
    """Yield the label and the text of each line that describes an inspected input."""
    from prcli.arrays import shape_text

    yield "input", report["name"]
    yield "format", report["format"] + f", {report['files']} files" * (report["files"] > 1)
    yield "shape", shape_text(report["shape"]) + " (colours first)" * report["colour"]
    yield "type", report["dtype"]
    if report["minimum"] is not None:
        label = "amplitude" if report["dtype"].startswith("complex") else "range"
        yield label, f"{report['minimum']:.7g} to {report['maximum']:.7g}"
    if "result" in report:
        yield from _summary_lines(report["result"])
    elif report["bad_pixels"] is not None:
        causes = "; ".join(report["bad_pixel_causes"])
        yield "bad pixels", f"{report['bad_pixels']:,}" + f" ({causes})" * bool(causes)
    if report["saturation"]:
        yield "saturation", f"above {report['saturation']:.10g}"
    for key in ("wavelength", "distance", "pixel_size", "field_pixel_size"):
        if metres := report[key]:
            yield key.replace("_", " "), _lengths_text(metres)
    if positions := report["positions"]:
        extent = " x ".join(f"{length:.6g}" for length in positions["extent"]) + " (no known unit)"
        extent = _lengths_text(positions["extent"]) if positions["unit"] else extent
        yield "positions", f"{positions['count']:,} over {extent}, from {positions['name']}"
    yield from (("note", note) for note in report["notes"])


def _lengths_text(metres: float | Sequence[float]) -> str:
    """Format one length, or a height and a width, in a unit that suits their size."""
    values = metres if isinstance(metres, Sequence) else [metres]
    scale, unit = next(
        (pair for pair in _LENGTH_UNITS if max(values) >= pair[0]), _LENGTH_UNITS[-1]
    )
    return " x ".join(f"{value / scale:.6g}" for value in values) + f" {unit}"


def _summary_lines(summary: dict[str, Any]) -> Iterator[tuple[str, object]]:
    """Yield a label and a text for each single number or word in a stored result's summary."""
    from prcli.pictures.words import labelled_fact

    for key, value in summary.items():
        if isinstance(value, str | int | float):
            yield labelled_fact(key, value)
