"""A formula as placed runs of text, for SVG, and its size, for breaking lines.

The widths are those of Times. A drawing stretches each run to its width, so any font stays in place.
"""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace

from epidsl.views.notation.plain import as_text
from epidsl.views.notation.tree import (
    GAP,
    MINUS,
    NEGATIVE,
    PLUS,
    Atom,
    Fenced,
    Fraction,
    Math,
    Operator,
    Root,
    Row,
    Scripts,
    row,
    terms_of,
)

_WIDTHS = {
    character: width
    for width, characters in {
        0.25: " ,.·|",
        0.28: "ijlt:;/ι∣",
        0.34: "Ifr()[]{}-⌊⌋⌈⌉",
        0.41: "Jsz",
        0.45: "acekvxyεγζλξτνκ",
        0.57: "FLPSTZ+−×=<>≤≥≠φϕ",
        0.64: "ABCERVXYwψωΓΔΛΣ∈",
        0.72: "DGHKNOQUm∞∑ΘΞΠΦΨΩ",
        0.88: "MW→%…",
    }.items()
    for character in characters
}
_SMALLER = 0.72


@dataclass(frozen=True)
class Run:
    """`y` is the baseline, and grows downwards. A run with no text is a horizontal rule."""

    text: str
    x: float
    y: float
    width: float
    size: float
    italic: bool = False


@dataclass(frozen=True)
class Setting:
    runs: tuple[Run, ...]
    width: float
    ascent: float
    descent: float

    @property
    def height(self) -> float:
        return self.ascent + self.descent

    def moved(self, x: float, y: float) -> Setting:
        runs = tuple(replace(run, x=run.x + x, y=run.y + y) for run in self.runs)
        return Setting(runs, self.width + x, self.ascent - y, self.descent + y)


def typeset(formula: Math, size: float = 1.0) -> Setting:
    match formula:
        case Atom(text, kind):
            width = size * (0.14 if formula == GAP else sum(map(_width, text)))
            room = size * ((0.08 if text == "·" else 0.2) if kind == "sign" else 0.02)
            runs = (Run(text, room, 0, width, size, kind == "letter"),) if text.strip() else ()
            return Setting(runs, width + 2 * room, 0.75 * size, 0.25 * size)
        case Row(parts):
            return _beside(typeset(part, size) for part in parts)
        case Fraction(above, below):
            top, bottom = typeset(above, size), typeset(below, size)
            width, axis = max(top.width, bottom.width) + 0.2 * size, -0.27 * size
            return _together(
                top.moved((width - top.width) / 2, axis - top.descent - 0.08 * size),
                bottom.moved((width - bottom.width) / 2, axis + bottom.ascent + 0.1 * size),
                Setting((Run("", 0, axis, width, size),), width, 0, 0),
            )
        case Scripts(base, below, above):
            main = typeset(base, size)
            drops = ((below, 0.25 * size), (above, 0.35 * size - main.ascent))
            scripts = (
                typeset(x, _SMALLER * size).moved(main.width, y) for x, y in drops if x is not None
            )
            return _together(main, *scripts)
        case Fenced(body, left, right):
            inner = typeset(body, size)
            tall = inner.height if inner.height > 1.6 * size else size
            ends = [
                typeset(Atom(x, "mark"), tall).moved(0, (tall - size) / 4) for x in (left, right)
            ]
            return _beside([ends[0], inner, ends[1]])
        case Root(body):
            return typeset(row(Atom("√", "mark"), Fenced(body)), size)
        case Operator(name, below, above):
            return typeset(row(Scripts(Atom(name, "mark"), below, above), GAP), size)
    return typeset(Atom(as_text(formula), "text"), size)


def pieces(formula: Math) -> list[Math]:
    """The terms of a sum, each with its sign. A line may end between any two."""
    (is_negative, first), *others = terms_of(formula)
    start = row(NEGATIVE, first) if is_negative else first
    return [start, *(row(MINUS if minus else PLUS, term) for minus, term in others)]


def broken(formula: Math, width: float) -> list[Math]:
    """In lines of at most `width` ems, as far as its terms allow."""
    lines: list[list[Math]] = []
    left = 0.0
    for piece in pieces(formula):
        needed = typeset(piece).width
        if not lines or needed > left:
            lines.append([])
            left = width
        lines[-1].append(piece)
        left -= needed
    return [row(*line) for line in lines]


def _width(character: str) -> float:
    if character in _WIDTHS:
        return _WIDTHS[character]
    is_wide = unicodedata.east_asian_width(character) in "WF"
    return 1.0 if is_wide else 0.68 if character.isupper() else 0.5


def _beside(settings: Iterable[Setting]) -> Setting:
    placed: list[Setting] = []
    for setting in settings:
        placed.append(setting.moved(placed[-1].width if placed else 0, 0))
    return _together(*placed)


def _together(*settings: Setting) -> Setting:
    return Setting(
        tuple(run for setting in settings for run in setting.runs),
        max(setting.width for setting in settings),
        max(setting.ascent for setting in settings),
        max(setting.descent for setting in settings),
    )
