"""The units that files use, and the physically possible range of each length in a set-up."""

import math
import re

PLANCK_TIMES_LIGHT_SPEED = 1.986445857e-25  # J m
METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "µm": 1e-6, "μm": 1e-6, "nm": 1e-9}
METRES |= {"pm": 1e-12, "a": 1e-10, "å": 1e-10, "angstrom": 1e-10, "ångström": 1e-10}
METRES |= {"angstroem": 1e-10, "micron": 1e-6}
_PREFIXES = {"": 1.0, "centi": 1e-2, "milli": 1e-3, "micro": 1e-6, "nano": 1e-9, "pico": 1e-12}
METRES |= {prefix + unit: size for prefix, size in _PREFIXES.items() for unit in ("meter", "metre")}
JOULES = {"j": 1.0, "ev": 1.602176634e-19, "kev": 1.602176634e-16, "gev": 1.602176634e-10}
JOULES |= {"joule": 1.0, "electronvolt": JOULES["ev"], "kiloelectronvolt": JOULES["kev"]}
PIXELS = ("pixel", "px", "pix")

# In metres. Wavelengths run from the fastest microscope's electrons to millimetre waves.
_POSSIBLE = {
    "wavelength": (1e-13, 1e-2),
    "pixel size": (1e-13, 1e-2),
    "distance": (1e-6, 1e2),
}

PixelSize = float | tuple[float, float]  # a square's side, or the height and the width


def spelt(unit: str) -> str:
    """Normalise a unit's spelling for look-up: lower case, with no separators or plural s."""
    return re.sub(r"[ _-]|(?<=..)s$", "", unit.strip().lower())


def is_unit(text: str) -> bool:
    """Say whether the text is a unit that positions or distances may have."""
    return spelt(text) in METRES or spelt(text) in PIXELS


def is_possible(quantity: str, metres: PixelSize) -> bool:
    """Say whether a wavelength, pixel size or distance, in metres, is physically plausible."""
    least, most = _POSSIBLE[quantity]
    lengths = metres if isinstance(metres, tuple) else (metres,)
    return all(least <= length <= most for length in lengths)


def pixel_size_of(height: float | None, width: float | None) -> PixelSize | None:
    """Return a pixel's (height, width), or one number if it is square or one side is unknown."""
    if height and width and not math.isclose(height, width, rel_tol=1e-4):
        return height, width
    return width or height
