"""The command `prcli sweep`, which tabulates the error over numbers of masks and photons."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import click

from prcli.cli import console
from prcli.cli.config import config_option
from prcli.cli.simulation_options import POSITIVE, simulation_options
from prcli.commands.signals import Signals
from prcli.solvers.registry import parse_chain

if TYPE_CHECKING:
    from prcli.commands.sweep.summary import SweepRow


def _list_of(kind: Any) -> Callable[[Any, Any, str | None], tuple[Any, ...]]:
    """Return a callback that parses comma-separated values of a Click type into a sorted tuple.

    An option that was not given becomes (None,), which stands for the simulator's default.
    """

    def convert(context: Any, option: Any, text: str | None) -> tuple[Any, ...]:
        """Parse the comma-separated values, drop duplicates, and sort them."""
        if text is None:
            return (None,)
        return tuple(sorted({kind.convert(each, option, context) for each in text.split(",")}))

    return convert


def reconstruct_options(arguments: list[str]) -> dict[str, Any]:
    """Parse arguments as `prcli reconstruct` would, and return its options by name."""
    from prcli.cli.reconstruct import command

    return command.make_context("reconstruct", list(arguments)).params


@click.command("sweep")
@click.option(
    "--count",
    callback=_list_of(click.IntRange(1)),
    metavar="N,N,...",
    help="The numbers of masks, filters, wavelets or rows to try.  [default: as for simulate]",
)
@click.option(
    "--photons",
    callback=_list_of(POSITIVE),
    metavar="P,P,...",
    help="The mean numbers of photons per pixel to try.  [default: no photon noise]",
)
@click.option(
    "--method",
    multiple=True,
    default=["auto"],
    metavar="NAME[:N],...",
    help="A method or a chain to compare. May be repeated.  [default: auto]",
)
@click.option(
    "--trials",
    type=click.IntRange(1),
    default=5,
    show_default=True,
    help="The number of random trials for each combination.",
)
@click.option(
    "--max-error",
    type=click.FloatRange(0, min_open=True),
    metavar="E",
    help="Name the combination with the least light (count x photons) whose median relative"
    " error is at most E. 0.05 means 5%.",
)
@click.option(
    "--jobs",
    type=click.IntRange(1),
    metavar="N",
    help="How many trials to run at a time.  [default: one for each core]",
)
@click.option(
    "-o",
    "--output",
    required=True,
    metavar="NAME",
    help="Write the table to NAME.csv and the plot to NAME.png.",
)
@simulation_options
@click.option("--overwrite", is_flag=True, help="Replace existing files.")
@config_option
@console.json_option
def command(
    count: tuple[int | None, ...],
    photons: tuple[float | None, ...],
    method: tuple[str, ...],
    trials: int,
    max_error: float | None,
    jobs: int | None,
    output: str,
    overwrite: bool,
    as_json: bool,
    **options: Any,
) -> None:
    """Find how many masks and photons an experiment needs, or which method suits it.

    It simulates every combination of --count and --photons, reconstructs it with each --method,
    and tabulates the relative error against the true field. All methods get the same data. The
    table holds medians over the trials.

    \b
    Example:
      prcli sweep --shape 64,64 --count 4,8 --photons 10,100,1000 --max-error 0.05 -o plan
    """
    methods = tuple(dict.fromkeys(method))
    for each in methods:
        parse_chain(each)

    from prcli.cli.progress import showing_progress
    from prcli.commands.sweep.summary import Sweep, least_light, run_sweep
    from prcli.kernels.threads import available_cores
    from prcli.models.simulation import Simulation

    sweep = Sweep(Simulation(**options), count, photons, methods, trials, max_error)
    with Signals().listening(), showing_progress() as watcher:
        workers = jobs or available_cores()
        rows, csv, plot = run_sweep(sweep, output, overwrite, workers, reconstruct_options, watcher)
    least = least_light(rows, max_error) if max_error else None
    if as_json:
        facts: dict[str, Any] = {"trials": trials, "max_error": max_error, "csv": csv, "plot": plot}
        facts["least"] = dataclasses.asdict(least) if least else None
        console.print_json(facts | {"rows": [dataclasses.asdict(row) for row in rows]})
        return
    _show(rows)
    if max_error:
        console.say(_advice(rows, least, max_error))
    console.print_facts([("wrote", f"{csv}, {plot}")])


def _show(rows: Sequence["SweepRow"]) -> None:
    """Print the sweep's table, and below it the reason why any method refused the problem."""
    errors = ["error", "estimated_error"]
    if any(row.unrefined_error is not None for row in rows):
        errors.insert(1, "unrefined_error")
    cells = [
        [
            *map(console.cell, (row.count, row.photons, row.method)),
            *(_percentage(getattr(row, name)) for name in errors),
            console.cell(row.seconds),
            _percentage(row.recovered),
        ]
        for row in rows
    ]
    header = ("count", "photons", "method", *errors, "seconds", "recovered")
    console.print_table([name.replace("_", " ") for name in header], cells)
    console.say()
    for method, message in dict.fromkeys((row.method, row.message) for row in rows if row.message):
        console.say(f"{method}: {message}")


def _percentage(fraction: float | None) -> str:
    """Format a fraction as a percentage to three significant digits, and None as a dash."""
    return "-" if fraction is None else f"{console.cell(100.0 * fraction)}%"


def _advice(rows: Sequence["SweepRow"], least: "SweepRow | None", max_error: float) -> str:
    """Return the sentence that names the least light that reaches `max_error`, if any does."""
    wanted = f"an error of {_percentage(max_error)}"
    if least is None:
        best = min((row.error for row in rows if row.error is not None), default=None)
        reached = "" if best is None else f" The lowest is {_percentage(best)}."
        return f"No combination reaches {wanted}.{reached}"
    parts = [f"count {least.count}"] * bool(least.count)
    parts.append(f"{least.photons:g} photons per pixel" if least.photons else "no noise")
    product = f" ({least.light:g} in all)" if least.count and least.photons else ""
    return (
        f"The least light that reaches {wanted} is {' with '.join(parts)}{product},"
        f" by the method {least.method}."
    )
