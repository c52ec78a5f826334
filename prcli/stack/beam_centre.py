"""Gives a single pattern's model the beam centre, to a fraction of a pixel."""

from dataclasses import replace

import numpy as np

from prcli.detector.frames import Frames
from prcli.detector.origin import CORNER
from prcli.detector.symmetry import find_symmetry
from prcli.operators.pattern import SinglePattern
from prcli.stack.request import Request

# A tilt of the object's own phase moves the centre of symmetry too. So the centre follows it only
# where so little asymmetry is left: of a frame that was centred already, and of a raw one.
_LEFT_IF_CENTRED, _LEFT_IF_RAW = 0.02, 0.25


def with_beam_centre(request: Request, frames: Frames) -> Request:
    operator = request.operator
    assert isinstance(operator, SinglePattern)
    centre, notes = frames.off_centre or (0.0,) * len(operator.field_shape), request.notes
    detector = request.settings.detector
    if not detector.center and detector.origin == "auto":
        pattern = frames.intensities.mean(axis=0) if frames.colour else frames.intensities
        found = find_symmetry(
            np.fft.fftshift(pattern) if frames.origin == CORNER else pattern, centre
        )
        most = _LEFT_IF_RAW if frames.centre_guessed else _LEFT_IF_CENTRED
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
