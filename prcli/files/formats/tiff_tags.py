"""What the tags of a TIFF file say about its values."""

from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from prcli.files.formats.pilatus import pilatus_header
from prcli.files.source import Source
from prcli.files.views import converted, mapped

_IMAGEJ_POLYNOMIALS = (0, 1, 2, 3)  # the number of a calibration function is its degree less 1
_IMAGEJ_NO_FUNCTION = 20
_NO_DATA_TAG = 42113


def with_tags(source: Source, tiff: Any) -> Source:
    """Apply a TIFF file's tags to its source: Pilatus header, no-data value and calibration.

    Tags that invert or turn the image are not applied, and give a warning.
    """
    page = tiff.pages.first
    header = pilatus_header(page.description)
    if _NO_DATA_TAG in page.tags:
        header = replace(header, dummies=(page.nodata,))
    warnings = []
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and source.dtype.kind != "b":
        warnings.append(f"{source.name} says that 0 is white. The values are read as stored.")
    if page.tags.valueof("Orientation", 1) != 1:
        warnings.append(
            f"{source.name} asks viewers to turn or flip it. The pixels are read as stored."
        )
    source = replace(source, header=header, warnings=(*source.warnings, *warnings))
    return _calibrated(source, tiff.imagej_metadata or {})


def _calibrated(source: Source, imagej: dict[str, Any]) -> Source:
    """Apply ImageJ's calibration function, which is also how it stores signed pixels."""
    function = imagej.get("cf", _IMAGEJ_NO_FUNCTION)
    if function == _IMAGEJ_NO_FUNCTION or source.dtype.kind != "u":
        return source
    if function not in _IMAGEJ_POLYNOMIALS:
        warning = (
            f"{source.name} has an ImageJ calibration curve, which is not applied. "
            "If the stored values are not linear, save them from ImageJ as 32-bit."
        )
        return replace(source, warnings=(*source.warnings, warning))
    terms = [float(imagej.get(f"c{power}", 0)) for power in range(function + 2)]
    if terms == [-32768, 1] and source.dtype == np.uint16:
        return mapped(source, lambda values: (values ^ 32768).view(np.int16), np.int16)
    note = f"Applied the ImageJ calibration of {source.name}."
    return converted(source, lambda values, _: np.polyval(terms[::-1], values), note)
