"""The command `prcli reconstruct`, and the summary that it prints."""

from collections import Counter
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


@click.command("reconstruct", cls=WithSections)
@click.argument("intensities", nargs=-1, required=True)
@click.option(
    "--scheduler", metavar="ADDRESS", help="Spread one ptychographic scan over this Dask cluster."
)
@reconstruction_options
@click.option(
    "-o",
    "--output",
    metavar="NAME.h5",
    help="The result file.  [default: the input's name with _recon.h5]",
)
@console.json_option
@click.pass_context
def command(context: click.Context, /, intensities: tuple[str, ...], **options: Any) -> None:
    """Recover the complex field that gave INTENSITIES, and say whether to trust it.

    INTENSITIES is a file of frames, several files or a folder. To name a dataset in any file,
    write file.h5::/path/to/dataset. The field goes to NAME.h5, the convergence log to NAME.csv and
    a preview to NAME.png.

    The verdict is recovered (exit code 0), uncertain (0, or 3 with --strict or --max-error) or
    failed (3). Ctrl-C, SIGTERM, SIGHUP and SIGXCPU leave the best field so far, marked as
    interrupted, and NAME.checkpoint for --resume.

    \b
    Examples:
      prcli reconstruct --masks masks.npy --phase-levels 256 frames.tif
      prcli reconstruct --positions positions.txt frames.h5
      prcli reconstruct --distances -1mm,0,2mm --wavelength 650nm \\
            --pixel-size 5um stack.tif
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
        console.print_facts([*_summary_lines(result), ("wrote", written)])
    if result.verdict == "interrupted":
        console.note(_interruption_message(outputs))
        context.exit(128 + (signals.received or 0))
    from prcli.result import is_accepted

    limit = options["max_error"]
    if not is_accepted(result.verdict, result.estimated_error, options["strict"], limit):
        if result.verdict == "recovered":
            console.note(f"The relative error is not known to be within --max-error {limit:g}.")
        context.exit(3)


def _reconstruct(
    inputs: tuple[str, ...], options: dict[str, Any], line: str, signals: Signals
) -> tuple["Result", "Outputs"]:
    """Reconstruct the inputs while showing progress, and return the result and its files' names.

    `line` is the command as typed. If the run ends early with a checkpoint, the exception's message
    says how to resume.
    """
    settings = Settings.from_options(options)

    from prcli.cli.progress import showing_progress
    from prcli.commands.reconstruct import Caller, reconstruct_files
    from prcli.commands.resuming import Earlier
    from prcli.files.output.names import Outputs
    from prcli.pipeline.setup import Setup

    output_options = {name: options[name] for name in ("tiff", "overwrite", "resume")}
    with Outputs.named(options["output"], inputs[0], **output_options) as outputs:
        try:
            with showing_progress() as watcher:
                caller = Caller(line, watcher, signals, options["checkpoint_every"])
                result, earlier = reconstruct_files(inputs, Setup(settings), outputs, caller)
        except Interrupted as stop:
            raise Interrupted(stop.signal, _interruption_message(outputs)) from None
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


def _interruption_message(outputs: "Outputs") -> str:
    """Return the message for an interrupted run, which says whether it can be resumed."""
    if not outputs.checkpoint.exists():
        return "Interrupted, with no checkpoint."
    return f"Interrupted. {_how_to_resume(outputs)}"


def _how_to_resume(outputs: "Outputs") -> str:
    """Return the sentence that tells the user how to continue from the checkpoint."""
    return f"To continue from {outputs.checkpoint}, repeat the command with --resume."


def _summary_lines(result: "Result") -> Iterator[tuple[str, str]]:
    """Yield the label and the text of each line of the summary, beginning with the verdict."""
    from prcli.pictures import words

    facts = result.facts
    yield result.verdict, result.reason
    if terms := facts.get("calibration_text"):
        yield "calibrated", terms
    yield "residual", words.residual_text(result)
    if len(shares := facts.get("mode_shares", ())) > 1:
        listed = ", ".join(f"{share:.0%}" for share in shares)
        yield "probe", f"{len(shares)} modes, with {listed} of the intensity"
    if error := words.error_text(result):
        yield "error", f"estimated at {error}"
    if resolution := words.resolution_text(result):
        yield "resolution", resolution
    if facts["noise"] not in (None, "none"):
        yield "noise", _noise_text(facts)
    passes: Counter[str] = Counter()
    for channel in facts.get("channels", [facts]):
        for stage in channel["stages"]:
            passes[stage["method"]] += stage["iterations"]
    ran = ", ".join(f"{count} of {method}" for method, count in passes.items())
    yield "passes", f"{ran} in {result.seconds:.3g} s; {words.STOPS[facts['stop']]}"


def _noise_text(facts: dict[str, Any]) -> str:
    """Describe the noise model, with its gain and read noise in the detector's units."""
    parts = [facts["noise"].capitalize()]
    if facts["gain"]:
        parts.append(f"gain {facts['gain']:.3g} per photon")
    if facts["read_noise"]:
        parts.append(f"read noise {facts['read_noise']:.3g} rms")
    text = ", ".join(parts) + " (medians over the shots)" * ("shots" in facts)
    known = facts.get("excess_misfit") or facts["read_noise"] == 0
    return text if known else f"{text}, if all of the misfit is noise"
