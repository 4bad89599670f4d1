"""Where names are declared, from tokens alone, so that half-typed text has an outline too."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from epidsl.errors import EpiError
from epidsl.language import Source, read_source
from epidsl.language.syntax import Token
from epidsl.language.tokens import tokenize

_BLOCKS = {"parameters": "parameter", "compartments": "compartment", "variables": "variable"}
_STATEMENTS = ("let", "index", "data", "scenario")
_WITH_FLOWS = ("flows", "at", "every", "when")


@dataclass(frozen=True)
class Entry:
    kind: str
    token: Token
    text: str
    description: str


def outline(source: Source, seen: frozenset[Path] = frozenset()) -> dict[str, Entry]:
    """The first declaration of each name, in this text or in what it includes."""
    entries: dict[str, Entry] = {}
    for block, statement in _statements(source):
        first, kind = statement[0], _BLOCKS.get(block)
        name = first
        if not block and first.value == "include" and statement[1:]:
            entries = _included(source, statement[1].value, seen) | entries
        elif not block and first.value in _STATEMENTS and statement[1:]:
            kind, name = first.value, statement[1]
        elif block in _WITH_FLOWS and any(token.kind == ":" for token in statement):
            kind = "flow"
        if kind and name.kind == "NAME":
            last = statement[-1]
            is_described = last.kind == "STRING" and kind != "data" and statement[-2].kind != "="
            text = source.plain[first.start : statement[-2 if is_described else -1].end]
            entries.setdefault(name.value, Entry(kind, name, text, last.value * is_described))
    return entries


def name_at(source: Source, line: int, column: int) -> str | None:
    """Lines and columns count from 1. The cursor may be just after the name."""
    tokens = itertools.takewhile(lambda token: token.line <= line, tokenize(source))
    names = (token for token in tokens if token.kind == "NAME" and token.line == line)
    return next((t.value for t in names if 0 <= column - t.column <= t.end - t.start), None)


def _included(source: Source, written: str, seen: frozenset[Path]) -> dict[str, Entry]:
    try:
        path = ((source.folder or Path()) / written).resolve()
        return {} if path in seen or len(seen) > 8 else outline(read_source(path), seen | {path})
    except (EpiError, OSError, ValueError):
        return {}


def _statements(source: Source) -> Iterator[tuple[str, Sequence[Token]]]:
    """Each statement, with the first word of the block that it is in."""
    blocks, depth = [""], 0
    statement: list[Token] = []
    for token in tokenize(source):
        if token.kind == "COMMENT":
            continue
        depth = max(0, depth + (token.kind in ("(", "[")) - (token.kind in (")", "]")))
        goes_on = depth and statement and (statement[-1].kind not in ("NAME", "NUMBER", "STRING"))
        separates = token.kind == "_END" and not goes_on
        separates |= token.kind == "," and not depth and blocks[-1] in _BLOCKS
        if not separates and token.kind not in ("{", "}"):
            statement += [token] * (token.kind != "_END")
            continue
        if statement:
            yield blocks[-1], statement
        if token.kind == "{":
            blocks.append(statement[0].value if statement else "?")
        elif token.kind == "}" and blocks[1:]:
            blocks.pop()
        statement, depth = [], 0
    if statement:
        yield blocks[-1], statement
