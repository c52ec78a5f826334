"""The set-up's lengths, from the options or else from the file."""

from dataclasses import dataclass

import numpy as np

from prcli.arrays import Array
from prcli.detector.frames import Frames
from prcli.detector.orientation import transposes
from prcli.errors import InputError
from prcli.files.units import is_possible
from prcli.settings import Settings


@dataclass(frozen=True)
class Lengths:
    """The wavelength, pixel sizes and detector distance in metres, each None if unknown.

    The pixel sizes are those after binning, one for each axis of a frame.
    """

    wavelength: float | None
    pixel_sizes: tuple[float, ...] | None
    detector_distance: float | None
    doubts: tuple[str, ...] = ()  # why a length or an energy that the file gives is not used

    @classmethod
    def of(cls, settings: Settings, frames: Frames, axes: int) -> "Lengths":
        """Take each length from the options if it is given there, or else from the frames' file."""
        model, stored = settings.model, frames.geometry
        sizes = None
        if model.pixel_size:
            if isinstance(model.pixel_size, tuple) and axes != 2:
                raise InputError("--pixel-size H,W is for frames with two axes. Give one size.")
            sizes = np.multiply(model.pixel_size, np.broadcast_to(settings.detector.bin or 1, axes))
        elif stored.pixel_size and np.size(stored.pixel_size) in (1, axes):
            sizes = np.broadcast_to(stored.pixel_size, axes)
        return cls(
            model.given_wavelength or stored.wavelength,
            None if sizes is None else as_turned(sizes, settings, frames),
            model.detector_distance or stored.distance,
            stored.doubts,
        )

    @property
    def warnings(self) -> list[str]:
        """A warning for each length that is implausible, and so may have the wrong unit."""
        given = {
            "wavelength": self.wavelength,
            "pixel size": max(self.pixel_sizes or (0,)),
            "distance": self.detector_distance,
        }
        return [
            f"No instrument has a {quantity} of {metres:g} m. Check its unit: a bare number is in"
            " metres."
            for quantity, metres in given.items()
            if metres and not is_possible(quantity, metres)
        ]

    def require(self, purpose: str, name: str, far_field: bool, otherwise: str = "") -> None:
        """Raise InputError, naming the options to give, if `purpose` lacks a length.

        `name` is the input file's, and `otherwise` is a sentence about another way to give the
        length.
        """
        options = {"--wavelength (or --energy)": self.wavelength, "--pixel-size": self.pixel_sizes}
        if far_field:
            options["--detector-distance"] = self.detector_distance
        if missing := [option for option, value in options.items() if not value]:
            hint = " For the near field, give --distances." * (len(missing) == 1 and far_field)
            lines = [
                f"{purpose} needs {' and '.join(missing)}, which {name} does not hold.",
                *self.doubts,
                f"Lengths take a unit, as in 650nm, 6.5um or 2m.{hint} {otherwise}".strip(),
            ]
            raise InputError("\n".join(lines))

    def far_field_sizes(self) -> list[float]:
        """Return the field of view, wavelength × distance / pixel size, for each axis."""
        return [
            (self.wavelength or 0) * (self.detector_distance or 0) / size
            for size in self.pixel_sizes or ()
        ]


def as_turned(sizes: Array, settings: Settings, frames: Frames) -> tuple[float, ...]:
    """Return the pixel sizes with the last two swapped if the frames have been transposed."""
    orientation = settings.solver.orientation
    is_transposed = frames.transposed or transposes(orientation)
    values = sizes.tolist()
    return (*values[:-2], *values[-2:][::-1]) if is_transposed else tuple(values)
