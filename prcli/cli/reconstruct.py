"""prcli reconstruct"""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from prcli.cli import console
from prcli.cli.options import WithSections, command_line, reconstruction_options
from prcli.commands.signals import Signals
from prcli.errors import Interrupted, Resumable
from prcli.settings import Settings

if TYPE_CHECKING:
    from prcli.files.output.names import Outputs
    from prcli.result import Result

_STOPS = {
    "tolerance": "reached the tolerance",
    "stall": "levelled off",
    "limit": "reached the limit of passes",
    "non-finite": "met a non-finite value",
    "interrupted": "interrupted",
    "as given": "judged as it was given",
}


@click.command("reconstruct", cls=WithSections)
@click.argument("intensities", nargs=-1, required=True)
@click.option("--scheduler", metavar="ADDRESS", help="Spread one scan over this Dask cluster.")
@reconstruction_options
@click.option("-o", "--output", metavar="NAME.h5", help="[default: the input's stem + _recon.h5]")
@console.json_option
@click.pass_context
def command(context: click.Context, /, intensities: tuple[str, ...], **options: Any) -> None:
    """Recover the complex field that gave INTENSITIES, and say whether it worked.

    Several files, or a folder, are the frames of one stack. Any FILE may be written
    file.h5::/path/to/dataset. The field goes to NAME.h5, the convergence log to NAME.csv and a
    preview to NAME.png.

    The verdict is recovered (exit 0), uncertain (0, or 3 with --strict or --max-error) or failed
    (3). SIGINT, SIGTERM, SIGHUP and SIGXCPU leave the best field so far, marked as interrupted,
    and NAME.checkpoint for --resume.

    \b
    Example:
      prcli reconstruct --masks cdp.h5 intensities.tif
    """
    with Signals().listening() as signals:
        result, outputs = _reconstruct(intensities, options, command_line(context), signals)

    for note in result.notes:
        console.note(note)
    for warning in result.warnings:
        console.warn(warning)
    if options["as_json"]:
        files = {"output": outputs.result, "log": outputs.log, "preview": outputs.preview}
        console.print_json(result.summary() | files)
    else:
        written = ", ".join(str(path) for path in outputs.paths if path.exists())
        console.print_facts([*_facts(result), ("wrote", written)])
    if result.verdict == "interrupted":
        console.note(_interruption(outputs))
        context.exit(128 + (signals.received or 0))
    from prcli.result import is_accepted

    limit = options["max_error"]
    if not is_accepted(result.verdict, result.estimated_error, options["strict"], limit):
        if result.verdict == "recovered":
            console.note(f"The error is not known to be within --max-error {limit:g}.")
        context.exit(3)


def _reconstruct(
    inputs: tuple[str, ...], options: dict[str, Any], line: str, signals: Signals
) -> tuple["Result", "Outputs"]:
    settings = Settings.from_options(options)

    from prcli.cli.progress import showing_progress
    from prcli.commands.reconstruct import Caller, reconstruct_files
    from prcli.commands.resuming import Earlier
    from prcli.files.output.names import Outputs
    from prcli.pipeline.setup import Setup

    wishes = {name: options[name] for name in ("tiff", "overwrite", "resume")}
    with Outputs.named(options["output"], inputs[0], **wishes) as outputs:
        try:
            with showing_progress() as watcher:
                caller = Caller(line, watcher, signals, options["checkpoint_every"])
                result, earlier = reconstruct_files(inputs, Setup(settings), outputs, caller)
        except Interrupted as stop:
            raise Interrupted(stop.signal, _interruption(outputs)) from None
        except Resumable as fault:
            if fault.saved and outputs.checkpoint.exists():
                raise type(fault)(f"{fault}\n{_how_to_resume(outputs)}") from None
            raise
    if outputs.resume:
        remarks = {
            Earlier.NOTHING: f"There was no {outputs.checkpoint}, so the run began afresh.",
            Earlier.CHECKPOINT: f"Resumed from {outputs.checkpoint}.",
            Earlier.FINISHED: f"{outputs.result} was finished already, and is left as it is.",
        }
        console.note(remarks[earlier])
    return result, outputs


def _interruption(outputs: "Outputs") -> str:
    if not outputs.checkpoint.exists():
        return "Interrupted, with no checkpoint."
    return f"Interrupted. {_how_to_resume(outputs)}"


def _how_to_resume(outputs: "Outputs") -> str:
    return f"To continue from {outputs.checkpoint}, repeat the command with --resume."


def _facts(result: "Result") -> Iterator[tuple[str, str]]:
    from prcli.pictures.words import error_text, resolution_text

    facts = result.facts
    yield result.verdict, result.reason
    if terms := facts.get("calibration_text"):
        yield "calibrated", terms
    differs = terms and facts["corrected_residual"] != result.residual
    corrected = f", or {facts['corrected_residual']:.3g} as calibrated" if differs else ""
    yield "residual", f"{result.residual:.3g}{corrected}"
    if len(shares := facts.get("mode_shares", ())) > 1:
        yield "probe", f"{len(shares)} modes: {', '.join(f'{share:.0%}' for share in shares)}"
    if error := error_text(result):
        yield "error", f"about {error}"
    if resolution := resolution_text(result):
        yield "resolution", resolution
    if facts["noise"] not in (None, "none"):
        levels = [(name, facts[name.replace(" ", "_")]) for name in ("gain", "read noise")]
        text = ", ".join([facts["noise"], *(f"{k} {v:.3g}" for k, v in levels if v)])
        text += " (the shots' median)" if "shots" in facts else ""
        known = facts.get("excess_misfit") or facts["read_noise"] == 0
        yield "noise", text if known else f"{text}, if all of the misfit is noise"
    passes: dict[str, int] = {}
    for channel in facts.get("channels", [facts]):
        for stage in channel["stages"]:
            passes[stage["method"]] = passes.get(stage["method"], 0) + stage["iterations"]
    ran = ", ".join(f"{method} {count}" for method, count in passes.items())
    yield "passes", f"{ran} in {result.seconds:.3g} s; {_STOPS[facts['stop']]}"
