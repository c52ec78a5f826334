"""The command `prcli report`, which writes a web page or a figure about a result."""

from pathlib import Path

import click

from prcli.cli import console


@click.command("report")
@click.argument("result", type=click.Path(path_type=Path))
@click.option(
    "-o",
    "--output",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A web page (.html) or a single figure (.png).  [default: RESULT's name with .html]",
)
@click.option("--overwrite", is_flag=True, help="Replace an existing file.")
@console.json_option
def command(result: Path, output: Path | None, overwrite: bool, as_json: bool) -> None:
    """Write a self-contained web page about RESULT, the .h5 file of a reconstruction.

    It shows the verdict, the field's amplitude, phase and uncertainty, the measured frames beside
    the fitted ones, the convergence, the settings, and the command that repeats the run.
    """
    from prcli.commands.report import write_report

    path, verdict = write_report(result, output, overwrite)
    if as_json:
        console.print_json({"output": path, "verdict": verdict})
    else:
        console.print_facts([("wrote", path)])
