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
    """Parse the repeated --fault NAME=VALUE, and check each name and the range of its value."""
    faults = {}
    for name, text in pairs(context, option, given).items():
        if name not in FAULTS:
            raise click.BadParameter(f"{name} is not one of {', '.join(FAULTS)}.")
        faults[name] = click.FloatRange(*FAULTS[name][1:]).convert(
            click.FLOAT(text) or 0.0, option, context
        )
    return faults


_OPTIONS = (
    click.option(
        "--model",
        type=click.Choice(MODELS),
        default="masks",
        show_default=True,
        help="The kind of measurement.",
    ),
    click.option(
        "--object",
        metavar="FILE",
        help="A picture or a complex field to use as the object.  [default: a built-in one]",
    ),
    click.option(
        "--signal",
        type=click.Choice(
            ["diatom", "gaussian", "sinusoids", "scan-line", "cluster", "disc", "rod"]
        ),
        help="The built-in object.  [default: diatom; gaussian with --sparsity; cluster for a"
        " pattern]",
    ),
    click.option(
        "--shape",
        type=pixels,
        metavar="H,W",
        help="The built-in object's size in pixels, along one to three axes.",
    ),
    click.option("--real", is_flag=True, help="Make the object real."),
    click.option(
        "--sparsity", type=int, metavar="K", help="Make all but K of the object's values zero."
    ),
    click.option(
        "--basis", type=click.Choice(BASES), help="The basis in which the object is sparse."
    ),
    click.option(
        "--kind",
        metavar="NAME",
        help="The kind of masks: octanary, phase, gaussian or binary (0 and 1, the first open)."
        " Of a matrix: gaussian, real, unitary or orthogonal (the last two in stacked blocks)."
        " Of filters: gaussian or real. In the near field: open, or any kind of masks. Of a"
        " scan's probe: defocused, focused, pinhole or near.  [default: the first of each list]",
    ),
    click.option(
        "--pad",
        type=click.IntRange(1),
        help="Oversample the frames by this factor along each axis.",
    ),
    click.option(
        "--origin",
        type=click.Choice(["corner", "center"]),
        help="Where zero frequency is in far-field frames.",
    ),
    click.option(
        "--beamstop",
        type=POSITIVE,
        metavar="R",
        help="Single pattern: the radius of a beamstop, in pixels.",
    ),
    click.option(
        "--frame-size",
        type=click.IntRange(8),
        metavar="N",
        help="Scan: the side of a frame, in pixels.  [default: 64]",
    ),
    click.option(
        "--step",
        type=click.FloatRange(0.5),
        help="Scan: the step between positions, in pixels.  [default: a quarter of the probe's"
        " width]",
    ),
    click.option(
        "--position-error",
        type=POSITIVE,
        help="Scan: the error of the stated positions along each axis, in pixels rms.",
    ),
    simulated_geometry_options,
    click.option(
        "--gaussian-noise",
        type=POSITIVE,
        help="Add Gaussian noise whose standard deviation is this fraction of the mean intensity.",
    ),
    click.option(
        "--relative-noise",
        type=POSITIVE,
        help="Add white noise whose norm is this fraction of the signal's; see --noise-on.",
    ),
    click.option(
        "--noise-on",
        type=click.Choice(["intensities", "amplitudes", "waves"]),
        help="What --relative-noise is added to.  [default: intensities, which are then clipped at"
        " 0]",
    ),
    click.option(
        "--phase-levels",
        type=click.IntRange(2, 65536),
        metavar="N",
        help="Write phase masks as N grey levels.",
    ),
    click.option(
        "--mask-cell",
        type=click.IntRange(1),
        metavar="N",
        help="Each mask value covers NxN pixels of the field.",
    ),
    click.option(
        "--repeats", type=click.IntRange(1), metavar="N", help="Take N frames for each mask."
    ),
    click.option("--masks", metavar="FILE", help="Use the first --count of your own masks."),
    click.option(
        "--bits",
        type=click.IntRange(1, 24),
        metavar="N",
        help="The camera digitises to N bits.",
    ),
    click.option(
        "--read-noise",
        type=click.FloatRange(0, 10**15),
        metavar="E",
        help="The camera's read noise, in electrons rms.",
    ),
    click.option(
        "--full-well",
        type=POSITIVE,
        metavar="E",
        help="The electrons that saturate a pixel, and that give the largest value of --bits.",
    ),
    click.option(
        "--fault",
        multiple=True,
        callback=_faults,
        metavar="NAME=VALUE",
        help="Give the instrument a fault that the files do not mention. May be repeated."
        f" The names, and what their values mean, are {_FAULTS_HELP}.",
    ),
    click.option(
        "--seed",
        type=click.IntRange(0),
        default=0,
        help="Seed of the random numbers. The same seed gives the same data.  [default: 0]",
    ),
)


def simulation_options(command: Command) -> Command:
    """Add to a command an option for each field of Simulation, except --count and --photons."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command
