"""The command `prcli simulate`, which writes a simulated measurement."""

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
    help="The number of masks or filters [default: 8], of wavelets [4], or of the matrix's rows"
    " [6 per pixel].",
)
@click.option(
    "--photons",
    type=POSITIVE,
    help="Add Poisson noise, with this mean number of photons per pixel.",
)
@simulation_options
@click.option("--overwrite", is_flag=True, help="Replace existing files.")
@console.json_option
def command(folder: Path, overwrite: bool, as_json: bool, **options: Any) -> None:
    """Simulate a measurement of a known field, and write its files to DIR.

    The files are the intensities, the true field, and the masks, matrix, filters or scan
    positions. It prints the command that reconstructs them.

    \b
    Example:
      prcli simulate lab --phase-levels 256 --photons 1000 --fault depth=0.8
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
