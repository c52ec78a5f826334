"""The text header that Pilatus and Eiger detectors put in TIFF and CBF files."""

import re

from prcli.files.source import Header


def pilatus_header(text: str) -> Header:
    """Parse a Pilatus or Eiger text header for the geometry, beam centre and count cutoff."""

    def value(key: str, unit: str, scale: float = 1.0) -> float | None:
        """Return the number on the line "# key number unit" times `scale`; None if absent or 0."""
        found = re.search(rf"# {key}[ :=]+(\d+\.?\d*(?:[eE][-+]?\d+)?) {unit}\b", text)
        return (float(found[1]) * scale or None) if found else None

    pixel_size, cutoff = value("Pixel_size", "m"), value("Count_cutoff", "counts")
    beam = re.search(r"# Beam_xy[ :=]+\((\d+\.?\d*), *(\d+\.?\d*)\)", text)
    return Header(
        centre=(float(beam[2]), float(beam[1])) if beam and float(beam[1]) else None,
        wavelength=value("Wavelength", "A", 1e-10),
        distance=value("Detector_distance", "m"),
        pixel_size=pixel_size,
        highest_valid=cutoff and cutoff - 1,
        counts_photons=cutoff is not None,
    )
