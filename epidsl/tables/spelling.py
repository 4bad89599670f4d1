"""How the text of a cell is tidied, compared and shown in a message."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import date, datetime
from difflib import get_close_matches
from itertools import islice

_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00\x1a\xad\u200b\u200e\u200f\u2060\ufeff]")
_TWINS = str.maketrans("−–—‐‑’‘", "-----''")
_TOTAL = re.compile(
    r"(grand |sub-?)?(totals?|totale|totaal|sum|summe|suma|gesamt|insgesamt|overall)\b.{0,12}"
)


def tidy(text: str) -> str:
    """Without stray spaces and invisible characters, and with accents in one form."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text))
    return " ".join(text.split())


def plain(text: str) -> str:
    """With full-width digits, dashes and the like as their ASCII twins."""
    return text if text.isascii() else unicodedata.normalize("NFKC", text).translate(_TWINS)


def fold(text: str) -> str:
    """The form in which names and labels are compared."""
    return plain(tidy(text)).casefold()


def spell(cell: object) -> str:
    """The text of a cell that a workbook or a data frame holds."""
    match cell:
        case str():
            return tidy(cell)
        case None:
            return ""
        case float():
            return "" if cell != cell else repr(float(cell)).removesuffix(".0")
        case datetime():
            return cell.replace(tzinfo=None).isoformat()
        case date():
            return f"{cell.isoformat()}T00:00:00"
    return tidy(str(cell))


def is_total(text: str) -> bool:
    return bool(_TOTAL.fullmatch(fold(text)))


def quote(cell: object) -> str:
    text = spell(cell)
    return f'"{text if len(text) <= 60 else text[:57] + "..."}"'


def listing(cells: Sequence[object], most: int = 12) -> str:
    shown = ", ".join(map(quote, islice(cells, most)))
    return shown if len(cells) <= most else f"{shown} and {len(cells) - most} more"


def suggestion(wanted: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest of `known`, or nothing."""
    by_form = {fold(spell(name))[:80]: name for name in islice(known, 5000)}
    close = get_close_matches(fold(spell(wanted))[:80], by_form, n=1)
    return f" Did you mean {quote(by_form[close[0]])}?" if close else ""
