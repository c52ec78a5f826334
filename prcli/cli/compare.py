"""prcli compare"""

import click

from prcli.cli import console


@click.command("compare")
@click.argument("result")
@click.argument("truth")
@click.option("--max-error", type=click.FloatRange(min=0), metavar="E", help="Exit 3 above this.")
@click.option(
    "--free-scale", is_flag=True, help="Remove the best complex factor, and not only its phase."
)
@console.json_option
@click.pass_context
def command(
    context: click.Context,
    result: str,
    truth: str,
    max_error: float | None,
    free_scale: bool,
    as_json: bool,
) -> None:
    """Print the relative error of RESULT against TRUTH.

    What the result's model cannot see is removed first: always the global phase (of each colour
    channel or shot), and for some models a conjugation, a shift or a twin image. The scale is kept,
    unless --free-scale is given. A scan is compared where it is lit, less its scale and its phase
    ramp too.
    """
    from prcli.commands.compare import compare_files

    error, removed = compare_files(result, truth, free_scale)
    passed = max_error is None or error <= max_error
    if as_json:
        console.print_json(
            {"error": error, "removed": removed, "max_error": max_error, "passed": passed}
        )
    else:
        limit = "" if passed else f", which is above {max_error:g}"
        console.print_facts([("error", f"{error:.3g}{limit}"), ("removed", ", ".join(removed))])
    if not passed:
        context.exit(3)
