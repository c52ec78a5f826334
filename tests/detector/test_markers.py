import numpy as np
import pytest

from prcli.detector.markers import marked_pixels
from prcli.files.source import Header


@pytest.mark.parametrize(
    ("dtype", "values", "marks"),
    [
        ("u1", [0, 254], [255]),
        ("u2", [255, 65534], [65535]),
        ("u4", [65535], [2**32 - 1, 2**32 - 2]),
        ("i1", [-1, -2, 5], []),
        ("i2", [0, 7], [-1, -2, -32768]),
        ("i4", [0, 7], [-1, -2, 2**31 - 1]),
        ("i4", [-1, -2, -3, -4, 7], [-(2**31)]),  # noise after dark subtraction
        ("i8", [7], [2**32 - 1, -1]),
        ("f2", [1, 65504], [np.nan]),
        ("f4", [-0.3, -1, 1e12], [np.nan, np.inf, -np.inf]),
        ("f4", [0.5], [-1, -2, 2**32 - 1, np.nan]),  # a detector's frame, converted
        ("?", [True, False], []),
    ],
)
def test_which_values_are_marks(dtype, values, marks):
    stored = np.array(values + marks, dtype)
    found = np.zeros(len(stored), bool)
    for _, where in marked_pixels(stored, Header()):
        found |= where
    assert found.tolist() == [False] * len(values) + [True] * len(marks)
