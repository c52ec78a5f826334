"""A table of text gives the same numbers however it was saved, or else names the cause."""

import gzip
import itertools

import numpy as np
import pytest

from prcli.errors import InputError
from prcli.files.reading import read_array


@pytest.fixture
def read(tmp_path):
    def read(text, role="intensities", name="a.csv"):
        (tmp_path / name).write_bytes(text.encode() if isinstance(text, str) else text)
        return read_array(str(tmp_path / name), role)

    return read


@pytest.mark.parametrize(
    ("separator", "point"),
    [*itertools.product([" ", "   ", "\t", ";", "; ", "|"], ".,"), (",", "."), (", ", ".")],
)
def test_every_form_gives_the_same_table(separator, point, read, rng):
    table = np.round(rng.normal(size=(4, 5)) * 300, 2)
    rows = [separator.join(f"{x:.2f}".replace(".", point) for x in row) for row in table]
    heading = separator.join("abcde")
    tops = [[], ["Größe, scan 12", ""], [heading], ["# 1 2 3", "% 5"], ["Exposure: 5 s", heading]]
    encodings = ["utf-8", "utf-8-sig", "utf-16", "cp1252"]
    for top, newline in itertools.product(tops, ["\n", "\r\n", "\r"]):
        end = str(rng.choice(["", separator, "  # checked"]))
        lines = [*top, *(row + end for row in rows[:2]), "", *(row + end for row in rows[2:]), ""]
        content = newline.join(lines).encode(rng.choice(encodings))
        np.testing.assert_array_equal(read(content).values, table, err_msg=str(content))


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ('"1,5","2,25"\n"3,5","4,0"', [[1.5, 2.25], [3.5, 4]]),
        (",0,1\n0,7,9\n1,8,3\n2,5,5", [[7, 9], [8, 3], [5, 5]]),
        ("index,a,b\n0,7,9\n1,8,3", [[7, 9], [8, 3]]),
        ("a,b\n-,-\n7.5,9\n8,3", [[7.5, 9], [8, 3]]),
        ("#DIV/0!,2,3\n4,,NaN", [[np.nan, 2, 3], [4, np.nan, np.nan]]),
        ("1.234,5;2\n3;4", [[1234.5, 2], [3, 4]]),
        ("1d-3 −2\n３ 4E1", [[0.001, -2], [3, 40]]),
        ("(1+2j) (3-1j)\n1+2i 4", [[1 + 2j, 3 - 1j], [1 + 2j, 4]]),
        ("z (m)\n-0,002\n0\n0,015", [-0.002, 0, 0.015]),
    ],
)
def test_habits_of_other_programs(text, right, read):
    np.testing.assert_array_equal(read(text).values, right)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1,5\n2,5", "one number or two"),
        ("1,234;5\n6;7", "mark of thousands"),
        ("1 2 3\n4 5", "Line 2 .* has 2 value"),
        ("1 2 3\n4 x 6", "Line 2 .* holds 'x'"),
        ("1 2O 3\n4 5 6", "Line 1 .* holds '2O'"),
        ("about 1.5,2.5\n4.5,6", "Line 1 .* holds 'about 1.5'"),
        ("1.5,2\n(4.5),6", r"Line 2 .* holds '\(4.5\)'"),
        ("5 mm\n6 mm", "without units"),
        ("row,column", "not a table of numbers"),
    ],
)
def test_doubt_and_slips_are_named(text, cause, read):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_text_beyond_the_limit_is_refused_unread(read, tmp_path, monkeypatch):
    with (tmp_path / "vast.txt").open("wb") as file:
        file.write(b"1 2\n" * 4000)
        file.truncate(2 * 10**9)
    with pytest.raises(InputError, match="more than 1 GB of text"):
        read_array(str(tmp_path / "vast.txt"), "masks")
    monkeypatch.setattr("prcli.files.formats.text.reader.MOST_BYTES", 1000)
    with pytest.raises(InputError, match="which is the limit"):
        read(gzip.compress(b"1 2\n" * 4000), name="a.txt.gz")
