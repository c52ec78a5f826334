"""The command `prcli study`, which reruns a paper's numerical experiment."""

import dataclasses
from pathlib import Path

import click

from prcli.cli import console
from prcli.cli.progress import showing_progress
from prcli.studies.registry import STUDIES, find_study


@click.command("study")
@click.argument("name", required=False)
@click.option(
    "--trials",
    type=click.IntRange(1),
    metavar="N",
    help="The number of random trials for each case.",
)
@click.option(
    "--seed",
    type=click.IntRange(0),
    default=0,
    metavar="N",
    help="Seed of the random numbers. The same seed repeats a study.  [default: 0]",
)
@click.option("--image", metavar="FILE", help="Your picture, for the studies that use one.")
@click.option(
    "--out-dir",
    type=click.Path(file_okay=False, path_type=Path),
    default=".",
    metavar="DIR",
    help="The folder for NAME.csv and NAME.png.  [default: the current one]",
)
@click.option("--overwrite", is_flag=True, help="Replace existing files.")
@console.json_option
def command(
    name: str | None,
    trials: int | None,
    seed: int,
    image: str | None,
    out_dir: Path,
    overwrite: bool,
    as_json: bool,
) -> None:
    """Run the study NAME, and print its results beside the paper's and the default method's.

    The results also go to NAME.csv, one number a row, and a plot goes to NAME.png. Without NAME,
    it lists the studies.
    """
    if name is None:
        _list(as_json)
        return
    study = find_study(name)
    trials = trials or study.trials

    from prcli.commands.study import run_study

    with showing_progress() as watcher:
        findings, csv, plot = run_study(study, trials, seed, image, out_dir, overwrite, watcher)
    if as_json:
        tables = [dataclasses.asdict(table) for table in findings.tables]
        facts = {"study": name, "trials": trials, "seed": seed, "csv": csv, "plot": plot}
        console.print_json(facts | {"tables": tables, "notes": findings.notes})
        return
    for table in findings.tables:
        console.print_table(
            table.header, (list(map(console.cell, r)) for r in table.rows), table.title
        )
        console.say()
    for note in findings.notes:
        console.say(note)
    console.print_facts([("trials", f"{trials}, from seed {seed}"), ("wrote", f"{csv}, {plot}")])


def _list(as_json: bool) -> None:
    """Print each study's name, default number of trials and summary."""
    header = ("name", "trials", "takes_image", "summary")
    if as_json:
        console.print_json({"studies": [{k: getattr(s, k) for k in header} for s in STUDIES]})
        return
    rows = ((s.name, s.trials, s.summary + " (takes --image)" * s.takes_image) for s in STUDIES)
    console.print_table(("study", "trials", "experiment"), rows)
