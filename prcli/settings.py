"""The settings that decide a reconstruction, each under the name of its command-line option.

This module imports no NumPy, so that a bad option is refused quickly.
"""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from prcli.detector.orientation import parse_orientation
from prcli.detector.settings import DetectorSettings
from prcli.errors import InputError
from prcli.problem.terms.registry import EXPOSURES_ONLY, TERM_NAMES, Calibration
from prcli.solvers.registry import AUTO, NONE, OwnMethod, parse_chain

BASES = ("fourier", "dct")
NOISES = ("auto", "poisson", "gaussian", "none")
PRECISIONS = ("auto", "single", "double")
_ELECTRONVOLT_METRES = 1.239841984e-6  # Planck's constant times the speed of light
_SINGLE_PRECISION_FLOOR = 5e-7  # the smallest residual that single precision is sure to reach
# Each is far more than any experiment needs, and is there to refuse a typing error at once.
_UPPER_LIMITS = {
    "padding": 16_384,
    "probe-modes": 256,
    "mask-cell": 4096,
    "repeats": 1_000_000,
    "wavelets": 64,
    "position-unit": 1000,  # metres
    "starts": 1_000_000,
    "threads": 4096,
}
NAMED_STARTS = ("auto", "spectral", "random")


@dataclass(frozen=True)
class ModelSettings:
    """The measurement model, its geometry (lengths in metres), and what is known of the field."""

    masks: str | None = None
    phase_masks: bool = False
    phase_levels: float | None = None
    mask_cell: int = 1
    mask_pixel_size: float | None = None
    repeats: int = 1
    matrix: str | None = None
    shape: tuple[int, ...] | None = None
    filters: str | None = None
    wavelets: int | None = None
    distances: tuple[float, ...] | str | None = None  # or the file that holds them
    wavelength: float | None = None
    energy: float | None = None  # eV
    pixel_size: float | tuple[float, ...] | None = None  # or the height and the width
    detector_distance: float | None = None
    padding: int | str | None = None  # a number of pixels, or AUTO
    na: float | None = None
    positions: str | tuple[str, ...] | None = None  # a table, or two motors
    position_columns: tuple[str, ...] | None = None
    trigger_column: str | None = None
    position_unit: float | None = None
    scan_step: tuple[float, ...] | None = None
    scan_rotation: float | None = None  # degrees
    field_pixel_size: float | tuple[float, ...] | None = None
    probe: str | None = None
    probe_modes: int | None = None
    focus_distance: float | None = None
    support: str | None = None
    equal_phases: str | None = None
    real: bool = False
    nonnegative: bool = False
    smooth: bool = False
    sparsity: int | None = None
    basis: str | None = None

    def __post_init__(self) -> None:
        """Refuse model options that are out of range or contradict each other."""
        for name in ("positions", "pixel_size", "field_pixel_size"):  # unpack a list of one
            if isinstance(value := getattr(self, name), list | tuple):
                object.__setattr__(self, name, value[0] if len(value) == 1 else (*value,) or None)
        if self.positions and self.scan_step:
            raise InputError(
                "--positions and --scan-step both give the scan positions. Give one of them."
            )
        if len(self.named) > 1:
            raise InputError(f"{' and '.join(self.named)} are different models. Give one of them.")
        if self.basis not in (None, *BASES):
            raise InputError(f"--basis is {' or '.join(BASES)}, not {self.basis}.")
        if self.shape and not self.matrix:
            raise InputError(
                "--shape is for --matrix. Other models give the field's shape themselves."
            )
        _require_in_range("wavelets", self.wavelets, 1)
        self._check_geometry()
        self._check_masks()
        self._check_scan()
        _require_in_range("sparsity", self.sparsity, 1)
        _require_in_range("shape", min(self.shape or (1,)), 1)

    def require_sparsity(self, method: str | OwnMethod = AUTO) -> None:
        """Refuse --basis without --sparsity, unless the method finds the sparsity for itself."""
        finds_it = any(each.finds_sparsity for each, _ in parse_chain(method))
        if self.basis and not self.sparsity and not finds_it:
            raise InputError("--basis says where the field is sparse, so it needs --sparsity K.")

    def _check_geometry(self) -> None:
        """Refuse lengths that are not positive, and geometry options that contradict each other."""
        for name in (
            "wavelength",
            "energy",
            "pixel_size",
            "field_pixel_size",
            "detector_distance",
            "mask_pixel_size",
            "position_unit",
            "phase_levels",
        ):
            given = getattr(self, name)
            for value in given if isinstance(given, tuple) else (given,):
                if value is not None and not 0 < value < math.inf:
                    raise InputError(f"--{name.replace('_', '-')} must be above 0, not {value:g}.")
        if isinstance(self.padding, str) and self.padding != AUTO:
            raise InputError(f"--padding is auto or a number of pixels, not {self.padding}.")
        _require_in_range("padding", self.stated_padding, 0)
        if self.wavelength and self.energy:
            raise InputError("--wavelength and --energy say the same thing. Give one of them.")
        _require_in_range("probe-modes", self.probe_modes, 1)
        _require_in_range("position-unit", self.position_unit, 0)
        if self.stated_padding and self.is_scan:
            raise InputError("A scan has no use for --padding. Leave it out.")
        if self.stated_padding and not self.distances:
            raise InputError("--padding is for the near field, so it needs --distances.")
        if self.na is not None and (not self.distances or self.masks):
            raise InputError("--na is for a near field without masks. Give --distances alone.")
        if self.distances and self.named not in ([], ["--masks"], ["--positions"], ["--scan-step"]):
            raise InputError(f"--distances and {self.named[0]} are different models. Give one.")
        if self.distances and self.detector_distance:
            raise InputError("--detector-distance is for the far field, --distances for the near.")

    def _check_masks(self) -> None:
        """Refuse a --mask-cell or --repeats out of range, and two units for the masks' phase."""
        _require_in_range("mask-cell", self.mask_cell, 1)
        _require_in_range("repeats", self.repeats, 1)
        if self.phase_masks and self.phase_levels:
            raise InputError(
                "--phase-masks means radians, and --phase-levels other units. Give one of them."
            )

    def _check_scan(self) -> None:
        """Refuse options about the scan positions that are malformed or contradict each other."""
        if isinstance(self.positions, tuple) and len(self.positions) > 2:
            raise InputError("Give --positions once for a table, or twice: once for each motor.")
        if (names := self.position_columns) is not None and (len(names) != 2 or not all(names)):
            raise InputError("--position-columns takes two names or numbers, as in y,x or 3,1.")
        is_one_table = not self.scan_step and not isinstance(self.positions, tuple)
        if (self.position_columns or self.trigger_column) and not is_one_table:
            raise InputError(
                "--position-columns and --trigger-column choose from one table or group of"
                " datasets. Give that as the only --positions."
            )
        if self.scan_step and self.position_unit:
            raise InputError("--scan-step has its own unit, as in 50nm. Leave out --position-unit.")
        if self.scan_step and not all(self.scan_step):
            raise InputError("--scan-step cannot be 0. Give the raster's step, as in 50nm.")
        if not math.isfinite(self.scan_rotation or 0):
            raise InputError("--scan-rotation takes a finite number of degrees.")
        if self.field_pixel_size and (self.distances or self.detector_distance or self.pixel_size):
            raise InputError(
                "--field-pixel-size stands in for a far field's geometry, so it does not go with"
                " --pixel-size, --detector-distance or --distances. Give the one or the others."
            )

    def require_masks(self) -> None:
        """Refuse options that describe masks or scan positions if the model has none.

        Call it once the input has been opened, since an input file may bring its own masks or
        positions.
        """
        has = {"--masks": self.masks, "--matrix": self.matrix, "--distances": self.distances}
        has["--positions"] = "a scan" if self.is_scan else None
        needs = {
            "--position-unit": (self.position_unit, "--positions"),
            "--position-columns": (self.position_columns, "--positions"),
            "--trigger-column": (self.trigger_column, "--positions"),
            "--scan-rotation": (self.scan_rotation is not None, "--positions"),
            "--field-pixel-size": (self.field_pixel_size, "--positions"),
            "--probe": (self.probe, "--positions"),
            "--probe-modes": (self.probe_modes, "--positions"),
            "--focus-distance": (self.focus_distance is not None, "--positions"),
            "--phase-masks": (self.phase_masks, "--masks", "--matrix"),
            "--phase-levels": (self.phase_levels, "--masks", "--matrix"),
            "--mask-cell": (self.mask_cell > 1, "--masks"),
            "--mask-pixel-size": (self.mask_pixel_size, "--masks"),
            "--repeats": (self.repeats > 1, "--masks", "--distances"),
        }
        if self.is_scan and self.repeats > 1:
            raise InputError("A scan needs a position for each frame. Leave out --repeats.")
        for option, (given, *models) in needs.items():
            if given and not any(has[str(model)] for model in models):
                raise InputError(
                    f"{option} describes {' or '.join(map(str, models))}, which is missing."
                )

    @property
    def is_scan(self) -> bool:
        """Whether the options give the positions of a ptychographic scan."""
        return bool(self.positions or self.scan_step)

    @property
    def may_be_scan(self) -> bool:
        """Whether the options allow a scan, so that the input may be searched for positions.

        Several distances, a padding, a support or a real field all rule a scan out.
        """
        planes = isinstance(self.distances, str) or len(self.distances or ()) > 1
        priors = self.support or self.real or self.nonnegative
        return not (planes or priors or self.stated_padding)

    @property
    def stated_padding(self) -> int:
        """The padding that the user gave, in pixels. It is 0 if none was given, or `auto`."""
        return 0 if self.padding is None or isinstance(self.padding, str) else self.padding

    @property
    def levels(self) -> float | None:
        """The mask value that means a phase of 2π, or None if the masks are not phases."""
        return 2 * math.pi if self.phase_masks else self.phase_levels

    @property
    def given_wavelength(self) -> float | None:
        """The wavelength in metres from --wavelength or --energy, or None if neither was given."""
        return _ELECTRONVOLT_METRES / self.energy if self.energy else self.wavelength

    @property
    def named(self) -> list[str]:
        """The options that were given and that each choose a model, such as `--masks`."""
        return [
            f"--{name.replace('_', '-')}"
            for name in ("masks", "matrix", "filters", "wavelets", "positions", "scan_step")
            if getattr(self, name)
        ]


@dataclass(frozen=True)
class SolverSettings:
    """How the problem is solved: the method, its start and stop, the noise and the calibration."""

    method: str | OwnMethod = AUTO
    set: dict[str, Any] = dataclasses.field(default_factory=dict)
    init: str = "auto"
    iterations: int | None = None
    tol: float | None = None
    starts: int | None = None
    seed: int = 0
    precision: str = "auto"
    threads: int | None = None
    scheduler: str | None = None  # of the Dask cluster that one scan is spread over
    noise: str = "auto"
    gain: float | None = None
    orientation: str = "none"
    truth: str | None = None
    calibrate: str | None = None
    calibration: str | None = None
    reference: str | None = None

    def __post_init__(self) -> None:
        """Refuse solver options that are unknown, out of range or contradict each other."""
        parse_chain(self.method)
        self.terms()
        if self.automatic and self.set:
            raise InputError("--set changes a named method's settings. Name one with --method.")
        if isinstance(self.method, OwnMethod):
            self._check_own_method()
        if self.only_judging and (self.starts or 1) > 1:
            raise InputError("--method none judges one field, so it has no use for --starts.")
        if self.orientation != "auto":
            parse_orientation(self.orientation)
        for name, least in (("iterations", 1), ("starts", 1), ("threads", 1), ("seed", 0)):
            _require_in_range(name, getattr(self, name), least)
        _require_in_range("tol", self.tol, 0)
        for name, choices in (("noise", NOISES), ("precision", PRECISIONS)):
            if getattr(self, name) not in choices:
                raise InputError(f"--{name} is one of {', '.join(choices)}.")
        if self.gain is not None and not 0 < self.gain < math.inf:
            raise InputError("--gain is the detector's units per photon, and must be above 0.")
        if self.gain is not None and self.noise in ("none", "gaussian"):
            raise InputError(f"--gain describes photon noise, but --noise is {self.noise}.")

    def _check_own_method(self) -> None:
        """Refuse settings that would change the operator, which one's own method gets as given."""
        if self.set:
            raise InputError("options are for prcli's methods. Bind yours with functools.partial.")
        terms = self.terms()
        conjugates = self.orientation == "auto" or parse_orientation(self.orientation)[1]
        if terms.tried or terms.asked or self.calibration or conjugates:
            raise InputError(
                "Your own method gets your operator unchanged, so it does not go with calibration,"
                " or with an orientation that may conjugate. Run it without them, and give its"
                " field to another method as init."
            )

    def terms(self) -> Calibration:
        """Return which calibration terms to try and which to fit in any case, from --calibrate.

        By default `auto` tries all, and a named method none. With an earlier --calibration, `auto`
        tries only the exposures, since they change from run to run.
        """
        if self.calibrate is None:
            if not self.automatic:
                return Calibration()
            return EXPOSURES_ONLY if self.calibration else Calibration(tried=TERM_NAMES)
        names = tuple(name.strip().lower().replace("_", "-") for name in self.calibrate.split(","))
        if names in (("auto",), ("none",)):
            return Calibration(tried=TERM_NAMES if names == ("auto",) else ())
        if unknown := [name for name in names if name not in TERM_NAMES]:
            raise InputError(
                f"--calibrate has no term '{unknown[0]}'."
                f" Give auto, none, or some of {', '.join(TERM_NAMES)}."
            )
        return Calibration(asked=names)

    @property
    def automatic(self) -> bool:
        """Whether the method is `auto`."""
        return isinstance(self.method, str) and self.method.strip().lower() == AUTO

    @property
    def only_judging(self) -> bool:
        """Whether the method is `none`, which judges the --init field without solving."""
        return isinstance(self.method, str) and self.method.strip().lower() == NONE

    @property
    def tolerance(self) -> float:
        """The residual at which to stop: --tol, or else the default for the precision."""
        if self.tol is not None:
            return self.tol
        return 1e-10 if self.precision == "double" else 1e-6

    def is_double(self, preferred: bool = False) -> bool:
        """Return whether to solve in double precision.

        With --precision auto, that is if the caller has `preferred` it or the tolerance needs it.
        """
        if self.precision != "auto":
            return self.precision == "double"
        return preferred or 0 < self.tolerance < _SINGLE_PRECISION_FLOOR


@dataclass(frozen=True)
class Settings:
    """All the settings of a reconstruction: the model's, the detector's and the solver's."""

    model: ModelSettings = dataclasses.field(default_factory=ModelSettings)
    detector: DetectorSettings = dataclasses.field(default_factory=DetectorSettings)
    solver: SolverSettings = dataclasses.field(default_factory=SolverSettings)

    def __post_init__(self) -> None:
        """Refuse --basis without --sparsity, unless the method finds the sparsity for itself."""
        self.model.require_sparsity(self.solver.method)

    @property
    def finds_padding(self) -> bool:
        """Whether to pad a near field automatically if the sample crosses the frame's edge."""
        padding = self.model.padding
        return padding == AUTO or (padding is None and self.solver.automatic)

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> "Settings":
        """Build the settings from options by name, ignoring those that are no settings."""

        def part(kind: Any) -> Any:
            """Build one class of settings from the options that name its attributes."""
            names = {field.name for field in dataclasses.fields(kind)}
            return kind(**{name: options[name] for name in names & options.keys()})

        return cls(part(ModelSettings), part(DetectorSettings), part(SolverSettings))

    def options(self) -> dict[str, Any]:
        """Return all the settings as one flat dictionary, the inverse of `from_options`."""
        return vars(self.model) | vars(self.detector) | vars(self.solver)


def _require_in_range(name: str, value: float | None, least: int) -> None:
    """Refuse a value of the option `name` that is below `least` or above its upper limit."""
    if value is not None and not least <= value < math.inf:
        raise InputError(f"--{name} must be at least {least}, not {value}.")
    if value is not None and value > _UPPER_LIMITS.get(name, math.inf):
        raise InputError(f"--{name} must be at most {_UPPER_LIMITS[name]:,}, not {value:,}.")
