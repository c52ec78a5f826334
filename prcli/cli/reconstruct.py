"""prcli reconstruct"""

import shlex
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from prcli.cli import console
from prcli.cli.options import reconstruction_options
from prcli.jobs.settings import Settings

if TYPE_CHECKING:
    from prcli.result import Result

_STOPS = {
    "tolerance": "reached the tolerance",
    "stall": "stalled",
    "limit": "reached the limit of passes",
    "non-finite": "met a non-finite value",
}


@click.command("reconstruct", short_help="Recover a field from intensities.")
@click.argument("intensities", nargs=-1, required=True)
@reconstruction_options
@click.option("-o", "--output", metavar="NAME.h5", help="[default: the input's stem + _recon.h5]")
@console.json_option
@click.pass_context
def command(context: click.Context, /, intensities: tuple[str, ...], **options: Any) -> None:
    """Recover the complex field that gave INTENSITIES, and say whether it worked.

    Several files, or a folder, are the frames of one stack. Any FILE may be written
    file.h5::/path/to/dataset. The field goes to NAME.h5, the convergence log to NAME.csv and a
    preview to NAME.png.

    The verdict is recovered (exit 0), uncertain (0, or 3 with --strict) or failed (3).

    \b
    Example:
      prcli reconstruct --masks cdp.h5 intensities.tif
    """
    settings = Settings.from_options(options)

    from prcli.cli.progress import showing_progress
    from prcli.files.outputs import Outputs
    from prcli.jobs.reconstruction import reconstruct_files
    from prcli.jobs.setup import Setup

    outputs = Outputs.named(
        options["output"], intensities[0], options["tiff"], options["overwrite"]
    )
    line = shlex.join(["prcli", *(context.obj or ())])
    with showing_progress() as watcher:
        result = reconstruct_files(intensities, Setup(settings), outputs, line, watcher)

    for note in result.notes:
        console.note(note)
    for warning in result.warnings:
        console.warn(warning)
    if options["as_json"]:
        files = {"output": outputs.result, "log": outputs.log, "preview": outputs.preview}
        console.print_json(result.summary() | files)
    else:
        console.print_facts([*_facts(result), ("wrote", ", ".join(map(str, outputs.paths)))])
    if result.verdict == "failed" or (options["strict"] and result.verdict != "recovered"):
        context.exit(3)


def _facts(result: "Result") -> Iterator[tuple[str, str]]:
    facts = result.facts
    yield result.verdict, result.reason
    yield "residual", f"{result.residual:.3g}"
    if result.estimated_error is not None:
        yield "error", f"about {result.estimated_error:.2g}"
    if facts["noise"] not in (None, "none"):
        levels = [(name, facts[name.replace(" ", "_")]) for name in ("gain", "read noise")]
        yield "noise", ", ".join([facts["noise"], *(f"{k} {v:.3g}" for k, v in levels if v)])
    passes: dict[str, int] = {}
    for channel in facts.get("channels", [facts]):
        for stage in channel["stages"]:
            passes[stage["method"]] = passes.get(stage["method"], 0) + stage["iterations"]
    ran = ", ".join(f"{method} {count}" for method, count in passes.items())
    yield "passes", f"{ran} in {result.seconds:.3g} s; {_STOPS[facts['stop']]}"
