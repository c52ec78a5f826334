"""The command `prcli batch`, which reconstructs many data sets with the same options."""

import os
import re
import shlex
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from prcli.cli import console
from prcli.cli.options import WithSections, reconstruction_options
from prcli.commands.signals import Signals
from prcli.errors import InputError
from prcli.settings import Settings

if TYPE_CHECKING:
    from prcli.commands.batch.running import Batch

_VERDICTS = ("recovered", "uncertain", "failed", "error", "interrupted")


def _shard(text: str) -> tuple[int, int]:
    """Parse the I/N of --shard. An I of 0 means N, so that tasks may count from 0 or from 1."""
    found = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", text)
    if not found or int(found[1]) > int(found[2]) or not int(found[2]):
        message = f"{text} is not I/N with I at most N, such as 2/8."
        if "SLURM_ARRAY_TASK_COUNT" in os.environ:
            message += " Write N out: SLURM_ARRAY_TASK_COUNT counts only the tasks submitted now."
        raise click.BadParameter(message)
    return int(found[1]) or int(found[2]), int(found[2])


@click.command("batch", cls=WithSections)
@click.argument("scans", nargs=-1, required=True, metavar="SCAN...")
@click.option(
    "--out-dir",
    required=True,
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="The folder for the results and summary.csv.",
)
@click.option(
    "--jobs",
    type=click.IntRange(1),
    metavar="N",
    help="How many scans to reconstruct at a time.  [default: what the cores and memory allow; 4"
    " with --slurm]",
)
@click.option("--scheduler", metavar="ADDRESS", help="Run on the workers of this Dask cluster.")
@click.option(
    "--slurm", is_flag=True, help="Submit --jobs workers to SLURM with sbatch, and run on those."
)
@click.option(
    "--shard",
    type=_shard,
    default="1/1",
    metavar="I/N",
    help="Do only every Nth scan, starting from the Ith, as one task of a job array. I runs from"
    " 1 to N, or from 0 to N-1.",
)
@reconstruction_options
@console.json_option
@click.pass_context
def command(context: click.Context, /, scans: tuple[str, ...], **options: Any) -> None:
    """Reconstruct each SCAN by itself, all with the same options.

    A SCAN here is one data set of any model: a file, or a folder of frames. Each gets a result in
    DIR under its own name, with a log and a preview, and a row in DIR/summary.csv.

    Repeating the command skips the finished scans and resumes the others, and --overwrite does
    them all again. The exit code is 3 if any scan failed or could not be read.

    \b
    Example:
      prcli batch --masks cdp.h5 --out-dir results scan_*.tif
    """
    if options["scheduler"] and (options["slurm"] or options["jobs"]):
        raise InputError("--scheduler brings its own workers. Leave out --slurm and --jobs.")
    began = time.monotonic()
    with Signals().listening() as signals:
        batch, total = _run(scans, options, _line_without_scans(context.obj or [], scans), signals)
    _show(batch, total, options["as_json"], time.monotonic() - began)

    if signals.received and batch.statuses.total() - batch.verdicts["interrupted"] < total:
        again = "add --resume" if options["overwrite"] else "repeat the command"
        console.note(f"Interrupted. To continue, {again}.")
        context.exit(128 + signals.received)
    if batch.conflict:
        others = batch.statuses.total() - batch.verdicts.total() - 1
        console.note(
            f"Error: {batch.conflict}" + f"\nThe same goes for {others} more." * bool(others)
        )
        context.exit(2)
    from prcli.result import is_accepted

    limit = options["max_error"]
    accepted = sum(is_accepted(*each, options["strict"], limit) for each in batch.judged)
    if (beyond := batch.verdicts["recovered"] - accepted) > 0:
        console.note(f"{beyond} of the recovered scans may not be within --max-error {limit:g}.")
    if accepted < total:
        context.exit(3)


def _line_without_scans(arguments: list[str], scans: tuple[str, ...]) -> str:
    """Return the command line without its inputs, so that each result can record only its own."""
    left = list(reversed(arguments))
    for scan in scans:
        if scan in left:
            left.remove(scan)
    return shlex.join(["prcli", *reversed(left)])


def _run(
    scans: tuple[str, ...], options: dict[str, Any], line: str, signals: Signals
) -> tuple["Batch", int]:
    """Run the batch while showing progress, and return its outcome and its number of scans."""
    settings = Settings.from_options(options | {"scheduler": None})  # each scan gets one worker

    from prcli.cli.progress import showing_progress
    from prcli.commands.batch.order import Order
    from prcli.commands.batch.planning import Allocation, run_batch

    order = Order(
        settings,
        options["out_dir"],
        line,
        options["checkpoint_every"],
        options["tiff"],
        options["overwrite"],
        resume=options["resume"] or not options["overwrite"],
    )
    placement = Allocation(*(options[name] for name in ("jobs", "scheduler", "slurm", "shard")))
    with showing_progress() as watcher:
        return run_batch(scans, order, placement, watcher, signals)


def _show(batch: "Batch", total: int, as_json: bool, seconds: float) -> None:
    """Print how many of the batch's scans got each verdict, as text or as JSON."""
    from prcli.commands.batch.order import ScanStatus
    from prcli.files.output.summary import SUMMARY

    summary, skipped = batch.order.folder / SUMMARY, batch.statuses[ScanStatus.SKIPPED]
    counts = {verdict: batch.verdicts[verdict] for verdict in _VERDICTS}
    left = total - batch.verdicts.total()
    if as_json:
        facts = {"scans": total, "verdicts": counts, "skipped": skipped, "not_done": left}
        console.print_json(facts | {"summary": summary, "seconds": seconds})
        return
    earlier = f", {skipped} of them finished before" * bool(skipped)
    rows = [(name, count) for name, count in (*counts.items(), ("not done", left)) if count]
    first = ("scans", f"{total}{earlier}, in {seconds:.1f} s")
    console.print_facts([first, *rows, *[("summary", summary)] * summary.exists()])
