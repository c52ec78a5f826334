"""The model and solver options, shared by reconstruct and batch."""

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
    for text in given:
        if "=" not in text:
            raise click.BadParameter(f"write NAME=VALUE, with an equals sign, not {text}.")
    return {name.strip(): value.strip() for name, value in (text.split("=", 1) for text in given)}


def _auto_or_count(given: str | int) -> str | int:
    text = str(given).strip().lower()
    if text != "auto" and not text.removeprefix("-").isdecimal():
        raise click.BadParameter(f"give auto or a whole number of pixels, not {given}.")
    return text if text == "auto" else int(text)


def _choice(name: str, choices: tuple[str, ...], meaning: str) -> Callable[[Any], Any]:
    return click.option(name, type=click.Choice(choices), default=choices[0], help=meaning)


_MODEL = (
    click.option("--masks", metavar="FILE", help="Coded diffraction: one mask for each frame."),
    click.option("--phase-masks", is_flag=True, help="The masks' values are radians."),
    click.option(
        "--phase-levels",
        type=float,
        metavar="N",
        help="They are phases, N to a turn: 256 for 8-bit grey, 360 for degrees.",
    ),
    click.option(
        "--mask-cell", type=int, default=1, metavar="N", help="Each mask value covers NxN pixels."
    ),
    click.option(
        "--mask-pixel-size",
        type=length,
        metavar="P",
        help="The modulator's pixel, where it is not the camera's.",
    ),
    click.option(
        "--repeats",
        type=int,
        default=1,
        metavar="N",
        help="N frames in a row share a mask or a distance.",
    ),
    click.option("--matrix", metavar="FILE", help="The intensities are abs(A @ x)**2."),
    click.option("--shape", type=pixels, metavar="H,W", help="The field's shape, for --matrix."),
    click.option("--filters", metavar="FILE", help="Frequency responses, in DFT order."),
    click.option("--wavelets", type=int, metavar="J", help="J Cauchy wavelets and a low-pass."),
    geometry_options,
    click.option(
        "--detector-distance",
        type=length,
        metavar="D",
        help="Far field: from the sample, or a lens's focal length."
        " With the wavelength and pixel size, it gives the scale.",
    ),
    click.option(
        "--padding",
        type=_auto_or_count,
        metavar="auto|N",
        help="Near field: the field goes on N pixels beyond each edge, and 0 makes it periodic."
        " auto pads where the data show it.  [default: auto; 0 with a named method]",
    ),
    click.option(
        "--na",
        type=float,
        metavar="NA",
        help="Near field: the field holds no frequency above NA / wavelength."
        " A stack of a point then gives the lens's pupil.",
    ),
    scan_options,
    click.option("--real", is_flag=True, help="The field is real."),
    click.option("--nonnegative", is_flag=True, help="The field is real and not negative."),
    click.option(
        "--smooth",
        is_flag=True,
        help="The field is an image: smooth but for edges. One frame may then be enough.",
    ),
    click.option("--support", metavar="FILE", help="The field is zero where this is."),
    click.option("--sparsity", type=int, metavar="K", help="At most K values are not zero."),
    click.option("--basis", type=click.Choice(BASES), help="Where the field is sparse."),
    click.option(
        "--equal-phases",
        metavar="FILE",
        help="For phasecut and greedy-phase: whole numbers in the data's shape."
        " Measurements with the same number, other than 0, have the same phase.",
    ),
)

_SOLVER = (
    _choice("--noise", NOISES, "The noise model; auto estimates it from the data."),
    click.option("--gain", type=float, metavar="G", help="Detector units for one photon."),
    click.option(
        "--orientation",
        default="none",
        metavar="TURN",
        help=f"What to do to the frames: auto, {', '.join(TURNS)}."
        " Write conjugate, alone or after a comma, for masks that are stored conjugated.",
    ),
    click.option(
        "--calibrate",
        metavar="auto|none|NAME,...",
        help=f"Fit the instrument too: {', '.join(TERM_NAMES)}. auto keeps what the data show."
        "  [default: auto; none with a named method]",
    ),
    click.option(
        "--calibration", metavar="RESULT.h5", help="Hold the terms of this earlier result."
    ),
    click.option(
        "--reference",
        metavar="RESULT.h5",
        help="Divide the field by this result, which was taken without the sample.",
    ),
    click.option(
        "--method",
        default="auto",
        metavar="NAME[:N],...",
        help=f"A method, or a chain such as ep:20,lbfgs. Names: {', '.join(NAMES)}.",
    ),
    click.option(
        "--set",
        multiple=True,
        callback=pairs,
        metavar="NAME=VALUE",
        help="A named method's own setting; see prcli methods NAME. May be repeated.",
    ),
    click.option("--init", default="auto", metavar="auto|spectral|random|FILE", help="The start."),
    click.option("--iterations", type=int, metavar="N", help="At most N passes over the data."),
    click.option(
        "--tol",
        type=float,
        metavar="T",
        help="Stop at this residual.  [default: 1e-6; 1e-10 with --precision double]",
    ),
    click.option("--starts", type=int, metavar="N", help="Keep the best of N independent starts."),
    click.option("--seed", type=int, default=0, metavar="N", help="The same seed repeats a run."),
    _choice("--precision", PRECISIONS, "auto is single, unless --tol needs double."),
    click.option("--threads", type=int, metavar="N", help="[default: the cores that the job has]"),
    click.option("--truth", metavar="FILE", help="Log the error against this field."),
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
        help="Save the state this often, as well as when a signal stops the run.  [default: 300]",
    ),
    click.option("--resume", is_flag=True, help="Continue from the checkpoint, if there is one."),
    click.option("--strict", is_flag=True, help="Exit 3 unless the verdict is recovered."),
    click.option(
        "--max-error",
        type=click.FloatRange(min=0),
        metavar="E",
        help="Exit 3 unless the verdict is recovered, with an estimated error of at most E.",
    ),
)

# Each heading, by the option that begins its section.
_HEADINGS = {
    "masks": "Model (none of these: one oversampled pattern)",
    "positions": "Ptychographic scans",
    "real": "What is known of the field",
    "amplitudes": "Detector",
    "calibrate": "Calibration",
    "method": "Solver",
    "tiff": "Output",
}
_USUAL = (
    *("masks", "phase_levels", "distances", "wavelength", "pixel_size", "positions", "smooth"),
    *("dark", "crop", "calibration", "output", "out_dir", "jobs", "overwrite", "as_json"),
)


def reconstruction_options(command: Command) -> Command:
    """Add an option for each field of Settings, those of the output, and --config."""
    for option in reversed((*_MODEL, detector_options, *_SOLVER, *_OUTPUT, config_option)):
        command = option(command)
    return command


def command_line(context: click.Context) -> str:
    return shlex.join(["prcli", *(context.obj or ())])


class WithSections(click.Command):
    """Lists its many options under headings. For -h, it lists only the usual ones."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["brief"] = "-h" in args and "--help" not in args
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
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
