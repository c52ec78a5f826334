"""prcli simulate"""

import shlex
from pathlib import Path
from typing import Any

import click

from prcli.cli import console
from prcli.cli.simulation_options import POSITIVE, simulation_options


@click.command("simulate")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--count",
    type=click.IntRange(1),
    metavar="N",
    help="Masks or filters [default: 8], wavelets [4], or rows of the matrix [6 a pixel].",
)
@click.option("--photons", type=POSITIVE, help="Poisson noise, with this mean count a pixel.")
@simulation_options
@click.option("--overwrite", is_flag=True, help="Replace existing files.")
@console.json_option
def command(folder: Path, overwrite: bool, as_json: bool, **options: Any) -> None:
    """Write intensities, the operator and the true field to DIR.

    It prints the command that reconstructs them.
    """
    from prcli.commands.simulate import simulate_files
    from prcli.models.simulation import Simulation

    paths, arguments = simulate_files(folder, Simulation(**options), overwrite)
    line = shlex.join(["prcli", "reconstruct", *arguments])
    if as_json:
        files = {"intensities": paths[0], "truth": paths[1], "files": paths}
        console.print_json(files | {"command": line})
    else:
        console.print_facts([("wrote", ", ".join(map(str, paths))), ("next", line)])
