import json
from dataclasses import asdict

import pytest

from prcli.detector.settings import DetectorSettings
from prcli.errors import InputError


@pytest.mark.parametrize(
    "options",
    [
        {"center": (3, 4), "origin": "corner"},
        {"origin": "left"},
        {"crop": (8, 0)},
        {"bin": -2},
        {"saturation": float("nan")},
        {"background": float("inf")},
        {"frames": "1-5"},
        {"frames": "::0"},
        {"frames": ""},
    ],
)
def test_contradictions_name_their_option(options):
    with pytest.raises(InputError, match=f"--{next(iter(options))}"):
        DetectorSettings(**options)


def test_settings_survive_json():
    settings = DetectorSettings(crop=(8, 6), center=(4, 4), dark="a.h5::/dark")
    assert DetectorSettings(**json.loads(json.dumps(asdict(settings)))) == settings


def test_frame_choices():
    def choose(text):
        return DetectorSettings(frames=text).chosen_frames(10, "a.tif")

    assert choose("0:10:4") == [0, 4, 8]
    assert choose("0,3,7:") == [0, 3, 7, 8, 9]
    assert choose("-1") == [9]
    for text in ("0:11", "10", "5:5", "1,0:3"):
        with pytest.raises(InputError, match=r"a.tif"):
            choose(text)
