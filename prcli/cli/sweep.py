"""prcli sweep"""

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
    def convert(context: Any, option: Any, text: str | None) -> tuple[Any, ...]:
        if text is None:
            return (None,)
        return tuple(sorted({kind.convert(each, option, context) for each in text.split(",")}))

    return convert


def reconstruct_options(arguments: list[str]) -> dict[str, Any]:
    """Return the options, by name, that `prcli reconstruct` takes from these arguments."""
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
    help="The mean counts a pixel to try.  [default: no photon noise]",
)
@click.option(
    "--method",
    multiple=True,
    default=["auto"],
    metavar="NAME[:N],...",
    help="A method or a chain to compare. May be repeated.  [default: auto]",
)
@click.option(
    "--trials", type=click.IntRange(1), default=5, show_default=True, help="For each combination."
)
@click.option(
    "--max-error",
    type=click.FloatRange(0, min_open=True),
    metavar="E",
    help="Name the least count x photons whose median error is at most E.",
)
@click.option("--jobs", type=click.IntRange(1), metavar="N", help="[default: one for each core]")
@click.option("-o", "--output", required=True, metavar="NAME", help="For NAME.csv and NAME.png.")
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
    """Simulate each count with each amount of light, and tabulate every method's error.

    This tells how many masks and photons an experiment needs, or which method suits a problem.
    All methods get the same data. The figures are medians over the trials.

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
    names = ["count", "photons", "method", "error", "estimated_error", "seconds"]
    if any(row.unrefined_error is not None for row in rows):
        names.insert(4, "unrefined_error")
    cells = [
        [*(console.cell(getattr(row, name)) for name in names), _share(row.recovered)]
        for row in rows
    ]
    console.print_table([name.replace("_", " ") for name in (*names, "recovered")], cells)
    console.say()
    for method, message in dict.fromkeys((row.method, row.message) for row in rows if row.message):
        console.say(f"{method}: {message}")


def _share(share: float | None) -> str:
    return "-" if share is None else f"{share:.0%}"


def _advice(rows: Sequence["SweepRow"], least: "SweepRow | None", max_error: float) -> str:
    if least is None:
        best = min((row.error for row in rows if row.error is not None), default=None)
        reached = "" if best is None else f" The lowest is {best:.2g}."
        return f"No setting reaches an error of {max_error:g}.{reached}"
    parts = [f"count {least.count}"] * bool(least.count)
    parts.append(f"{least.photons:g} photons a pixel" if least.photons else "no noise")
    product = f" ({least.light:g} in all)" if least.count and least.photons else ""
    return (
        f"The least that reaches an error of {max_error:g} is {' with '.join(parts)}{product},"
        f" by {least.method}."
    )
