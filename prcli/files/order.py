"""Sorts the files of a stack into the order of their frames."""

import re
from collections.abc import Sequence
from decimal import Decimal

_DIGITS = re.compile(r"([0-9]+)")
# As in z-2, z0.5, z0p5 and z1e-3. Digits that end a name are a counter, as in scan1.0001.
_NUMBER = re.compile(r"([-+]?[0-9]+(?:[.,p][0-9]+(?=[^0-9]))?(?:[eE][-+][0-9]{1,2}(?![0-9]))?)")
_POINT = re.compile("[.,p]")


def natural_key(name: str) -> list[str | int]:
    """Return a sort key that compares digits as numbers, so that f2 comes before f10."""
    return [int(part) if index % 2 else part for index, part in enumerate(_DIGITS.split(name))]


def template(name: str) -> str:
    """Replace each number in a name by *, so that all the names of a series become equal."""
    return _NUMBER.sub("*", name)


def natural_order(names: Sequence[str]) -> list[str]:
    """Sort names by their numbers, with signs and fractions if the names are one series."""
    if columns := _signed_numbers(names):
        keys = dict(zip(names, zip(*columns, strict=True), strict=True))
        return sorted(names, key=lambda name: (keys[name], name))
    return sorted(names, key=natural_key)


def are_counted(names: Sequence[str]) -> bool:
    """Say whether names differ only in whole counters, with no signs or fractions."""
    return len({_DIGITS.sub("*", name) for name in names}) == 1 and not _signed_numbers(names)


def frame_order(typed: Sequence[str], keep: bool) -> tuple[list[str], list[str]]:
    """Return the file names in the order of their frames, and a warning if that may surprise.

    Names that a shell sorted, or that form one series, are sorted by their numbers unless `keep` is
    set.
    """
    from_shell = _is_alphabetical(typed)
    if keep or not (from_shell or len(set(map(template, typed))) == 1):
        return list(typed), []
    ordered = natural_order(typed)
    if from_shell or ordered == list(typed):
        return ordered, []
    return ordered, [
        f"The files were put in the order of their numbers, {ordered[0]} to {ordered[-1]}. "
        "Give --keep-order if the order that you typed is that of the masks or distances."
    ]


def _is_alphabetical(names: Sequence[str]) -> bool:
    """Say whether names are in an order that a shell's wildcard could have given.

    Shells sort by bytes or, in most locales, with no regard to case and punctuation.
    """
    spellings = (
        list(names),
        [name.casefold() for name in names],
        [re.sub(r"[\W_]", "", name).casefold() for name in names],
    )
    # Names that differ only in punctuation, as z-1 and z1 do, are then sorted by it.
    pairs = (list(zip(spelt, names, strict=True)) for spelt in spellings)
    return any(each == sorted(each) for each in pairs)


def _signed_numbers(names: Sequence[str]) -> list[list[Decimal]] | None:
    """Parse the numbers that vary in a series of names, such as the distances in z-0.5.tif.

    Return one list for each such number, or None if none has a sign or a fraction.
    """
    if len(set(map(template, names))) != 1:
        return None
    pieces = [_NUMBER.split(name) for name in names]
    columns, telling = [], False
    for place in range(1, len(pieces[0]), 2):
        texts = [parts[place] for parts in pieces]
        if len(set(texts)) == 1:
            continue
        before = "".join(pieces[0][:place])
        if before[-1:].isalnum() and all(text.startswith("-") for text in texts):
            texts = [text[1:] for text in texts]  # a hyphen, as in frame-1 and frame-2
        values = [Decimal(_POINT.sub(".", text)) for text in texts]
        if _is_two_counters(texts, values):
            return None
        telling |= not all(text.isdigit() for text in texts)
        columns.append(values)
    return columns if telling else None


def _is_two_counters(texts: list[str], values: list[Decimal]) -> bool:
    """Say whether texts such as 1.9, 1.10, 1.11 are two counters and not decimal fractions."""
    halves = [_POINT.split(text) for text in texts]
    if not all(len(pair) == 2 and "".join(pair).isdigit() for pair in halves):
        return False
    counts = sorted({int(second) for _, second in halves})
    consecutive = counts == list(range(counts[0], counts[0] + len(counts)))
    unpadded = len({len(second) for _, second in halves}) > 1
    return (consecutive and unpadded) or len(set(values)) < len(set(texts))
