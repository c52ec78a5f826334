"""The options that describe a simulated experiment, shared by simulate and sweep."""

import click

from prcli.cli.detector_options import Command, pixels
from prcli.cli.geometry_options import simulated_geometry_options
from prcli.cli.options import pairs
from prcli.models.registry import MODELS
from prcli.settings import BASES
from prcli.simulate.fault_names import FAULTS

POSITIVE = click.FloatRange(0, 10**15, min_open=True)
_FAULTS_HELP = "; ".join(f"{name}: {meaning}" for name, (meaning, _, _) in FAULTS.items())


def _faults(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> dict[str, float]:
    faults = {}
    for name, text in pairs(context, option, given).items():
        if name not in FAULTS:
            raise click.BadParameter(f"{name} is not one of {', '.join(FAULTS)}.")
        faults[name] = click.FloatRange(*FAULTS[name][1:]).convert(
            click.FLOAT(text) or 0.0, option, context
        )
    return faults


_OPTIONS = (
    click.option("--model", type=click.Choice(MODELS), default="masks", show_default=True),
    click.option("--object", metavar="FILE", help="An image or field.  [default: a built-in one]"),
    click.option(
        "--signal",
        type=click.Choice(
            ["diatom", "gaussian", "sinusoids", "scan-line", "cluster", "disc", "rod"]
        ),
        help="The built-in object. "
        " [default: diatom; gaussian with --sparsity; a pattern's cluster]",
    ),
    click.option("--shape", type=pixels, metavar="H,W", help="The built-in object's 1 to 3 sizes."),
    click.option("--real", is_flag=True, help="Make the object real."),
    click.option("--sparsity", type=int, metavar="K", help="Keep K of the object's values."),
    click.option("--basis", type=click.Choice(BASES), help="Where the object is sparse."),
    click.option(
        "--kind",
        metavar="NAME",
        help="Masks: octanary, phase, gaussian, binary (0/1, the first one open)."
        " Matrix: gaussian, real, or stacked unitary or orthogonal."
        " Filters: gaussian, real."
        " Near field: open, or masks of any kind."
        " A scan's probe: defocused, focused, pinhole, near."
        "  [default: the first]",
    ),
    click.option("--pad", type=click.IntRange(1), help="Make frames this many times larger."),
    click.option("--origin", type=click.Choice(["corner", "center"]), help="Of far-field frames."),
    click.option(
        "--beamstop", type=POSITIVE, metavar="R", help="A pattern's, as a radius in pixels."
    ),
    click.option(
        "--frame-size", type=click.IntRange(8), metavar="N", help="A scan's.  [default: 64]"
    ),
    click.option(
        "--step",
        type=click.FloatRange(0.5),
        help="A scan's, in pixels.  [default: a quarter of the probe]",
    ),
    click.option(
        "--position-error", type=POSITIVE, help="Of a scan's stated positions: rms pixels an axis."
    ),
    simulated_geometry_options,
    click.option(
        "--gaussian-noise", type=POSITIVE, help="Gaussian noise, as a share of the mean intensity."
    ),
    click.option(
        "--relative-noise",
        type=POSITIVE,
        help="White noise, as a share of the norm of what it is on.",
    ),
    click.option(
        "--noise-on",
        type=click.Choice(["intensities", "amplitudes", "waves"]),
        help="Where --relative-noise goes.  [default: intensities, which are then clipped at 0]",
    ),
    click.option(
        "--phase-levels",
        type=click.IntRange(2, 65536),
        metavar="N",
        help="Write phase masks as N grey levels.",
    ),
    click.option(
        "--mask-cell", type=click.IntRange(1), metavar="N", help="Masks have cells of NxN pixels."
    ),
    click.option(
        "--repeats", type=click.IntRange(1), metavar="N", help="Take N frames for each mask."
    ),
    click.option("--masks", metavar="FILE", help="Use the first --count of these masks."),
    click.option(
        "--bits",
        type=click.IntRange(1, 24),
        metavar="N",
        help="The camera records whole numbers of N bits.",
    ),
    click.option(
        "--read-noise",
        type=click.FloatRange(0, 10**15),
        metavar="E",
        help="The camera's, in electrons rms.",
    ),
    click.option(
        "--full-well",
        type=POSITIVE,
        metavar="E",
        help="The electrons that fill a pixel, and that give the largest number.",
    ),
    click.option(
        "--fault",
        multiple=True,
        callback=_faults,
        metavar="NAME=VALUE",
        help=f"A fault that the files do not state; may be repeated. {_FAULTS_HELP}.",
    ),
    click.option(
        "--seed", type=click.IntRange(0), default=0, help="The same seed repeats the files."
    ),
)


def simulation_options(command: Command) -> Command:
    """Add an option for each field of Simulation, except for the count and the photons."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
