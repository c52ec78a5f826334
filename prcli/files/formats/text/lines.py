"""Decodes a text file into lines, in any common encoding, and recognises a table."""

import codecs
import re

TEXT_SUFFIXES = {".txt", ".csv", ".tsv", ".dat", ".asc", ".tab"}

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_CONTROL = re.compile("[\0-\x08\x0e-\x19\x1b-\x1f]")
_NUMBERS_ONLY = re.compile(r"[-+.,;|\"()\s]*[0-9][-+0-9.,;|\"()\seEij]*")


def marked_encoding(content: bytes) -> str:
    """Name the encoding that a byte-order mark gives, or else UTF-8."""
    return next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")


def text_lines(content: bytes) -> list[str]:
    """Decode the bytes of a text file, and split them into lines.

    A title in an unknown encoding does no harm, since only the numbers count.
    """
    encoding = marked_encoding(content)
    if encoding == "utf-8-sig" and not content.isascii():
        try:
            content.decode(encoding)
        except UnicodeDecodeError:
            encoding = "cp1252"
    text = content.decode(encoding, "replace").rstrip("\x1a")
    text = text if text.isascii() else text.translate(_FULL_WIDTH)
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def is_table(start: bytes, suffix: str) -> bool:
    """Say whether a file is a text table of numbers, judging by its first bytes and its suffix.

    With a suffix such as .csv any digit is enough, since a long header may fill those bytes.
    """
    lines = text_lines(start)
    if any(_CONTROL.search(line) for line in lines):
        return False
    if suffix in TEXT_SUFFIXES:
        return any(re.search("[0-9]", line) for line in lines)
    filled = [line for line in lines if line.strip()]
    return bool(filled) and 2 * sum(bool(_NUMBERS_ONLY.fullmatch(x)) for x in filled) >= len(filled)
