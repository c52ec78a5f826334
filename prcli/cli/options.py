"""The options for the model, the solver and the output, which reconstruct and batch share."""

import shlex
from collections.abc import Callable
from typing import Any

import click

from prcli.cli.config import config_option
from prcli.cli.detector_options import Command, detector_options, pixels
from prcli.cli.geometry_options import geometry_options, length
from prcli.cli.scan_options import scan_options
from prcli.detector.orientation import TURNS
from prcli.problem.terms.registry import TERM_NAMES
from prcli.settings import BASES, NOISES, PRECISIONS
from prcli.solvers.registry import NAMES


def pairs(
    context: click.Context, option: click.Parameter, given: tuple[str, ...]
) -> dict[str, str]:
    """Parse the values of a repeated NAME=VALUE option into a dictionary."""
    for text in given:
        if "=" not in text:
            raise click.BadParameter(f"write NAME=VALUE, with an equals sign, not {text}.")
    return {name.strip(): value.strip() for name, value in (text.split("=", 1) for text in given)}


def _auto_or_count(given: str | int) -> str | int:
    """Parse the value of --padding, which is `auto` or a whole number of pixels."""
    text = str(given).strip().lower()
    if text != "auto" and not text.removeprefix("-").isdecimal():
        raise click.BadParameter(f"give auto or a whole number of pixels, not {given}.")
    return text if text == "auto" else int(text)


def _choice(name: str, choices: tuple[str, ...], meaning: str) -> Callable[[Any], Any]:
    """Return an option that takes one of `choices`, and defaults to the first."""
    return click.option(name, type=click.Choice(choices), default=choices[0], help=meaning)


_MODEL = (
    click.option(
        "--masks",
        metavar="FILE",
        help="Coded diffraction: the masks, one for each frame. Values are complex transmissions,"
        " unless --phase-levels or --phase-masks says that they are phases.",
    ),
    click.option("--phase-masks", is_flag=True, help="The masks' values are phases in radians."),
    click.option(
        "--phase-levels",
        type=float,
        metavar="N",
        help="The masks' values are phases, and N of them make 2 pi: 256 for a modulator's 8-bit"
        " grey levels, or 360 for degrees.",
    ),
    click.option(
        "--mask-cell",
        type=int,
        default=1,
        metavar="N",
        help="Each mask value covers NxN pixels of the field.",
    ),
    click.option(
        "--mask-pixel-size",
        type=length,
        metavar="P",
        help="The modulator's pixel pitch, as in 8um. Give it, with the geometry, if the camera's"
        " pixels do not match the DFT of the masks.",
    ),
    click.option(
        "--repeats",
        type=int,
        default=1,
        metavar="N",
        help="N consecutive frames were taken with the same mask or distance.",
    ),
    click.option(
        "--matrix",
        metavar="FILE",
        help="A measurement matrix A, such that the intensities are abs(A @ x)**2.",
    ),
    click.option("--shape", type=pixels, metavar="H,W", help="The field's shape, for --matrix."),
    click.option(
        "--filters",
        metavar="FILE",
        help="A bank of filters, as one frequency response for each frame, in DFT order.",
    ),
    click.option(
        "--wavelets",
        type=int,
        metavar="J",
        help="The filters are J Cauchy wavelets and a low-pass filter.",
    ),
    geometry_options,
    click.option(
        "--detector-distance",
        type=length,
        metavar="D",
        help="Far field: the distance from the sample to the detector, or the lens's focal length."
        " With the wavelength and --pixel-size, it sets the field's scale.",
    ),
    click.option(
        "--padding",
        type=_auto_or_count,
        metavar="auto|N",
        help="Near field: let the field extend N pixels beyond each edge of the frames. 0 makes it"
        " periodic, and auto pads it if the sample crosses an edge.  [default: auto; 0 with a"
        " named method]",
    ),
    click.option(
        "--na",
        type=float,
        metavar="NA",
        help="Near field: the numerical aperture, which limits the field's frequencies to NA /"
        " wavelength. A defocus stack of a point source then gives the lens's pupil.",
    ),
    scan_options,
    click.option("--real", is_flag=True, help="The field is real."),
    click.option("--nonnegative", is_flag=True, help="The field is real and not negative."),
    click.option(
        "--smooth",
        is_flag=True,
        help="The field is like an image, smooth except at edges. One frame may then be enough.",
    ),
    click.option(
        "--support", metavar="FILE", help="The field is zero wherever this array is zero."
    ),
    click.option(
        "--sparsity", type=int, metavar="K", help="At most K of the field's values are nonzero."
    ),
    click.option(
        "--basis",
        type=click.Choice(BASES),
        help="The basis in which the field is sparse.  [default: its pixels]",
    ),
    click.option(
        "--equal-phases",
        metavar="FILE",
        help="For phasecut and greedy-phase: an integer label for each measurement. Measurements"
        " with the same nonzero label have the same phase.",
    ),
)

_SOLVER = (
    _choice("--noise", NOISES, "The noise model. auto estimates it from the data."),
    click.option(
        "--gain",
        type=float,
        metavar="G",
        help="The detector's units per photon.  [default: estimated from the data]",
    ),
    click.option(
        "--orientation",
        default="none",
        metavar="TURN",
        help=f"How to flip or rotate the stored frames: {', '.join(TURNS)}; auto tries each."
        " Write conjugate, alone or after a comma, for masks that are stored conjugated.",
    ),
    click.option(
        "--calibrate",
        metavar="auto|none|NAME,...",
        help=f"The calibration terms to fit along with the field: {', '.join(TERM_NAMES)}."
        " auto keeps those that the data call for.  [default: auto; none with a named method]",
    ),
    click.option(
        "--calibration",
        metavar="RESULT.h5",
        help="Take the calibration terms from this earlier result, and hold them fixed.",
    ),
    click.option(
        "--reference",
        metavar="RESULT.h5",
        help="Divide the field by this result, measured without the sample, to remove the beam.",
    ),
    click.option(
        "--method",
        default="auto",
        metavar="NAME[:N],...",
        help="A method, or a chain such as ep:20,lbfgs, which runs 20 passes of ep and then lbfgs."
        f" The methods are {', '.join(NAMES)}.  [default: auto]",
    ),
    click.option(
        "--set",
        multiple=True,
        callback=pairs,
        metavar="NAME=VALUE",
        help="Change a setting of a named method; prcli methods NAME lists them. May be repeated.",
    ),
    click.option(
        "--init",
        default="auto",
        metavar="auto|spectral|random|FILE",
        help="The field to start from. auto lets each method choose.",
    ),
    click.option("--iterations", type=int, metavar="N", help="Stop after N passes over the data."),
    click.option(
        "--tol",
        type=float,
        metavar="T",
        help="Stop when the residual falls to T.  [default: 1e-6; 1e-10 with --precision double]",
    ),
    click.option(
        "--starts",
        type=int,
        metavar="N",
        help="Run from N independent starts, and keep the best fit.",
    ),
    click.option(
        "--seed",
        type=int,
        default=0,
        metavar="N",
        help="Seed of the random numbers. The same seed repeats a run.  [default: 0]",
    ),
    _choice(
        "--precision",
        PRECISIONS,
        "auto is single, unless --tol or a small matrix calls for double.",
    ),
    click.option(
        "--threads",
        type=int,
        metavar="N",
        help="Threads to compute with.  [default: the available cores]",
    ),
    click.option(
        "--truth",
        metavar="FILE",
        help="Log the relative error against this true field. It never steers the solver.",
    ),
)

_OUTPUT = (
    click.option(
        "--tiff",
        is_flag=True,
        help="Also write amplitude, phase and unwrapped phase as TIFF files.",
    ),
    click.option("--overwrite", is_flag=True, help="Replace existing results."),
    click.option(
        "--checkpoint-every",
        type=click.FloatRange(0, min_open=True),
        default=300,
        metavar="SECONDS",
        help="Save a checkpoint this often, and also when a signal stops the run.  [default: 300]",
    ),
    click.option("--resume", is_flag=True, help="Continue from the checkpoint, if there is one."),
    click.option(
        "--strict", is_flag=True, help="Exit with code 3 unless the verdict is recovered."
    ),
    click.option(
        "--max-error",
        type=click.FloatRange(min=0),
        metavar="E",
        help="Exit with code 3 unless the verdict is recovered and the estimated relative error is"
        " at most E. 0.05 means 5%.",
    ),
)

# The headings of --help, each under the name of the first option of its section.
_HEADINGS = {
    "masks": "Measurement model (with none, the input is a single far-field pattern)",
    "positions": "Ptychographic scans",
    "real": "What is known of the field",
    "amplitudes": "Detector",
    "calibrate": "Calibration",
    "method": "Solver",
    "tiff": "Output",
}
# The options that -h lists.
_USUAL = (
    *("masks", "phase_levels", "distances", "wavelength", "pixel_size", "positions", "smooth"),
    *("dark", "crop", "calibration", "output", "out_dir", "jobs", "overwrite", "as_json"),
)


def reconstruction_options(command: Command) -> Command:
    """Add to a command an option for each field of Settings, the output options and --config."""
    for option in reversed((*_MODEL, detector_options, *_SOLVER, *_OUTPUT, config_option)):
        command = option(command)
    return command


def command_line(context: click.Context) -> str:
    """Return the command as it was typed, quoted for a shell, to be stored in the result."""
    return shlex.join(["prcli", *(context.obj or ())])


class WithSections(click.Command):
    """A command whose --help groups its options under headings, and whose -h lists a few."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Note whether the short help (-h) was asked for, and parse the arguments as usual."""
        ctx.meta["brief"] = "-h" in args and "--help" not in args
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the usual options for -h, or all options under their headings for --help."""
        if ctx.meta.get("brief"):
            usual = (each for each in self.params if each.name in _USUAL)
            with formatter.section("The usual options (--help lists them all)"):
                records = [record for each in usual if (record := each.get_help_record(ctx))]
                formatter.write_dl(records, col_max=24)
            return
        sections: dict[str, list[tuple[str, str]]] = {}
        heading = "Options"
        for option in self.get_params(ctx):
            heading = _HEADINGS.get(str(option.name), heading)
            if isinstance(option, click.Option) and (record := option.get_help_record(ctx)):
                sections.setdefault(heading, []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records, col_max=24)
