"""The set-up's lengths, from the options or else from the file."""

from dataclasses import dataclass

import numpy as np

from prcli.detector.frames import Frames
from prcli.errors import InputError
from prcli.settings import Settings


@dataclass(frozen=True)
class Lengths:
    """In metres. The pixel sizes are those after binning, one for each axis of a frame."""

    wavelength: float | None
    pixel_sizes: tuple[float, ...] | None
    detector_distance: float | None

    @classmethod
    def of(cls, settings: Settings, frames: Frames, axes: int) -> "Lengths":
        model, stored = settings.model, frames.geometry
        sizes = (stored.pixel_size,) * axes if stored.pixel_size else None
        if model.pixel_size:
            bins = np.broadcast_to(settings.detector.bin or 1, axes)
            sizes = tuple((model.pixel_size * bins).tolist())
        distance = model.detector_distance or stored.distance
        return cls(model.given_wavelength or stored.wavelength, sizes, distance)

    def require(self, purpose: str, name: str, far_field: bool) -> None:
        options = {"--wavelength (or --energy)": self.wavelength, "--pixel-size": self.pixel_sizes}
        if far_field:
            options["--detector-distance"] = self.detector_distance
        if missing := [option for option, value in options.items() if not value]:
            hint = " For the near field, give --distances." * (len(missing) == 1 and far_field)
            raise InputError(
                f"{purpose} needs {' and '.join(missing)}, which {name} does not hold.\n"
                f"Lengths take a unit, as in 650nm, 6.5um or 2m.{hint}"
            )

    def far_field_sizes(self) -> list[float]:
        """Return, for each axis, the size of an object whose speckles are one pixel wide."""
        return [
            (self.wavelength or 0) * (self.detector_distance or 0) / size
            for size in self.pixel_sizes or ()
        ]
