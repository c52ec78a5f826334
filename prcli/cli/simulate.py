"""prcli simulate"""

import shlex
from pathlib import Path
from typing import Any

import click

from prcli.cli import console
from prcli.cli.detector_options import pixels

_POSITIVE = click.FloatRange(0, 1e15, min_open=True)


@click.command("simulate", short_help="Write a simulated measurement and its truth.")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
@click.option("--object", metavar="FILE", help="An image or field.  [default: a built-in diatom]")
@click.option("--shape", type=pixels, metavar="H,W", help="The built-in object's 1 to 3 sizes.")
@click.option("--real", is_flag=True, help="Make the object real.")
@click.option("--count", type=click.IntRange(1), default=8, show_default=True, help="Frames.")
@click.option(
    "--kind",
    type=click.Choice(["octanary", "phase", "gaussian", "binary"]),
    default="octanary",
    show_default=True,
    help="The masks. The first binary (0/1) mask is open.",
)
@click.option(
    "--pad", type=click.IntRange(1), default=1, help="Make frames this many times larger."
)
@click.option("--origin", type=click.Choice(["corner", "center"]), default="corner")
@click.option("--photons", type=_POSITIVE, help="Poisson noise, with this mean count a pixel.")
@click.option(
    "--gaussian-noise", type=_POSITIVE, help="Gaussian noise, as a share of the mean intensity."
)
@click.option("--seed", type=click.IntRange(0), default=0, help="The same seed repeats the files.")
@click.option("--overwrite", is_flag=True, help="Replace existing files.")
@console.json_option
def command(folder: Path, overwrite: bool, as_json: bool, **options: Any) -> None:
    """Write intensities, the operator and the true field to DIR.

    It prints the command that reconstructs them.
    """
    from prcli.jobs.simulation import Simulation, simulate_files

    paths, arguments = simulate_files(folder, Simulation(**options), overwrite)
    line = shlex.join(["prcli", "reconstruct", *arguments])
    if as_json:
        files = {"intensities": paths[0], "truth": paths[1], "files": paths}
        console.print_json(files | {"command": line})
    else:
        console.print_facts([("wrote", ", ".join(map(str, paths))), ("next", line)])
