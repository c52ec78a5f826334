"""Sets the beam centre of a single pattern's operator, to a fraction of a pixel."""

from dataclasses import replace

import numpy as np

from prcli.detector.frames import Frames
from prcli.detector.origin import CORNER
from prcli.detector.symmetry import find_symmetry
from prcli.operators.pattern import SinglePattern
from prcli.stack.request import Request

# A phase tilt of the object itself also moves the pattern's centre of symmetry. So the beam centre
# is moved there only if that leaves at most this fraction of the asymmetry. The limit is strict for
# a frame that was centred already, and lenient where the centre had to be guessed anyway.
_ASYMMETRY_LEFT_IF_CENTRED, _ASYMMETRY_LEFT_IF_GUESSED = 0.02, 0.25


def with_beam_centre(request: Request, frames: Frames) -> Request:
    """Return the request with zero frequency placed at the sub-pixel beam centre.

    That is the offset which --center or binning leaves. If the user stated neither a centre nor an
    origin, it is refined to the pattern's centre of symmetry. A real field's pattern must be
    symmetric, so for it any clear gain in symmetry is accepted.
    """
    operator = request.operator
    assert isinstance(operator, SinglePattern)
    centre, notes = frames.off_centre or (0.0,) * len(operator.field_shape), request.notes
    detector = request.settings.detector
    if not detector.center and detector.origin == "auto":
        pattern = frames.intensities.mean(axis=0) if frames.colour else frames.intensities
        found = find_symmetry(
            np.fft.fftshift(pattern) if frames.origin == CORNER else pattern, centre
        )
        most = _ASYMMETRY_LEFT_IF_GUESSED if frames.centre_guessed else _ASYMMETRY_LEFT_IF_CENTRED
        most = 1 if request.constraints.real else most
        if found.left < most:
            moved = np.subtract(found.centre, centre) * (detector.bin or 1)
            text = ",".join(f"{step:+.2f}" for step in moved)
            notes += (
                f"Moved the beam centre by {text} pixels, to where the pattern is symmetric.",
            )
            centre = found.centre
    if not any(centre):
        return request
    operator = operator.with_centre(centre, request.constraints.support)
    return replace(request, operator=operator, notes=notes)
