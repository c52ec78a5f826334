"""The command `prcli compare`, which measures a result's error against the true field."""

import click

from prcli.cli import console

# The ambiguities of a model, as the JSON names them and in words.
_AMBIGUITIES = {
    "phase": "a global phase offset",
    "scale": "an overall factor",
    "ramp": "a linear phase ramp",
    "shift": "a translation",
    "twin": "the twin image",
    "conjugate": "complex conjugation",
}


@click.command("compare")
@click.argument("result")
@click.argument("truth")
@click.option(
    "--max-error",
    type=click.FloatRange(min=0),
    metavar="E",
    help="Exit with code 3 if the relative error is above E. 0.05 means 5%.",
)
@click.option(
    "--free-scale",
    is_flag=True,
    help="Ignore an overall factor too, and not only a global phase offset.",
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
    """Print the relative error of RESULT against the true field in TRUTH.

    The error is norm(field - truth) / norm(truth), after removing what no measurement of the
    result's model can determine. That is always a global phase offset (for each colour channel or
    shot), and for some models a conjugation, a translation or a twin image. A ptychographic scan
    is compared where it is lit, and its overall factor and phase ramp are ignored too.
    """
    from prcli.commands.compare import compare_files
    from prcli.pictures.words import relative_text

    error, removed = compare_files(result, truth, free_scale)
    passed = max_error is None or error <= max_error
    if as_json:
        console.print_json(
            {"error": error, "removed": removed, "max_error": max_error, "passed": passed}
        )
    else:
        text = relative_text(error)
        text += "" if passed else f", which is above --max-error {max_error:g}"
        ignored = ", ".join(_AMBIGUITIES.get(name, name) for name in removed)
        console.print_facts([("error", text), ("ignored", ignored)])
    if not passed:
        context.exit(3)
