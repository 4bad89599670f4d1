"""Numbers as they are written around the world, and the marks for a missing one."""

from __future__ import annotations

import io
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from epidsl.ir.expressions import Array
from epidsl.tables.column import (
    LONGEST_VALUE,
    WORTH_IMPORTING_PANDAS,
    Characters,
    Column,
    Mask,
    whole_numbers,
)
from epidsl.tables.spelling import fold

_MISSING = re.compile(
    r"|-+|\.+|\*+|[x?:]|#?n[./]?a\.?|<na>|n[./]?d\.?|k\. ?a\.|nan|nat|null|none|missing|unknown"
    r"|no data|not (available|reported)|suppressed|#nv"
)
_TRUTH = {"true": 1.0, "false": 0.0}
_EXACT_DIGITS = 15


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<gap>[{thousands} '])(?:\d{{3}}(?P=gap))*\d{{3}}"
    lakhs = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}" if thousands == "," else "(?!)"
    return re.compile(
        rf"\s*(?P<sign>[-+]?)(?=[{decimal}]?\d)(?P<whole>\d*|{grouped}|{lakhs})"
        rf"(?:[{decimal}](?P<fraction>\d*))?(?P<exponent>e[-+]?\d+)?(?P<percent> ?%)?\s*",
        re.ASCII,
    )


_BY_DECIMAL_MARK = {".": _pattern(".", ","), ",": _pattern(",", ".")}


@dataclass(frozen=True)
class Numbers:
    """A column read as numbers. `values` is NaN where a cell is missing, `bad` or `doubtful`.

    A doubtful cell, such as 1,234, has two readings. `marks` gives the first row that proves each
    decimal mark.
    """

    values: Array
    bad: Mask
    doubtful: Mask
    marks: dict[str, int]


def is_missing(text: str) -> bool:
    return bool(_MISSING.fullmatch(fold(text)))


def is_number(text: str) -> bool:
    return len(text) <= LONGEST_VALUE and bool(_readings(fold(text)))


def parse_numbers(column: Column, decimal_mark: str | None = None) -> Numbers:
    """Read every cell. `decimal_mark` settles the doubtful ones."""
    stored = column.stored_numbers
    if stored is None:
        return _parse_text(column, decimal_mark)
    if column.cells.dtype.kind != "O":
        return Numbers(stored, np.isinf(stored), np.zeros(len(column), bool), {})
    written = np.isnan(stored)
    rest = _parse_text(Column(np.where(written, column.cells, "")), decimal_mark)
    values = np.where(written, rest.values, stored)
    return Numbers(values, rest.bad | np.isinf(stored), rest.doubtful, rest.marks)


def _parse_text(column: Column, decimal_mark: str | None) -> Numbers:
    values = np.full(len(column), np.nan)
    bad, doubtful = np.zeros((2, len(column)), bool)
    marks: dict[str, int] = {}
    for shape, rows, characters in column.shapes():
        readings = _readings(shape)
        if not readings:
            values[rows] = _TRUTH.get(shape.strip(), np.nan)
            bad[rows] = shape.strip() not in _TRUTH and not is_missing(shape)
            continue
        mark = next(iter(readings))
        if len(readings) == 1:
            marks.setdefault(mark, int(rows[0]))
        elif "." in shape or "," in shape:
            if decimal_mark is None:
                doubtful[rows] = True
                continue
            mark = decimal_mark
        values[rows] = _values(readings[mark], characters)
    return Numbers(values, bad | np.isinf(values), doubtful, marks)


@lru_cache(maxsize=4096)
def _readings(shape: str) -> dict[str, re.Match[str]]:
    matches = {mark: pattern.fullmatch(shape) for mark, pattern in _BY_DECIMAL_MARK.items()}
    return {mark: match for mark, match in matches.items() if match}


def _values(reading: re.Match[str], characters: Characters) -> Array:
    whole = [place for place in range(*reading.span("whole")) if reading.string[place].isdigit()]
    fraction = list(range(*reading.span("fraction")))
    hundredths = 2 if reading["percent"] else 0
    if len(whole + fraction) <= _EXACT_DIGITS and not reading["exponent"]:
        # Both numbers are exact, so the quotient is correctly rounded.
        size = whole_numbers(characters, whole + fraction) / 10.0 ** (len(fraction) + hundredths)
    else:
        exponent = list(range(*reading.span("exponent")))
        text = characters.take([*whole, 0, *fraction, *exponent, 0], axis=1)
        text[:, len(whole)], text[:, -1] = ord("."), ord("\n")
        size = _parse_lines(text) / 10.0**hundredths
    return -size if reading["sign"] == "-" else size


def _parse_lines(text: Characters) -> Array:
    if len(text) >= WORTH_IMPORTING_PANDAS:
        from pandas import read_csv

        with suppress(ValueError):  # Raised by some versions for a number that is too large.
            return read_csv(io.BytesIO(text.tobytes()), header=None, dtype=float)[0].to_numpy()
    with np.errstate(all="ignore"):
        return text.view(f"S{text.shape[1]}").ravel().astype(float)
