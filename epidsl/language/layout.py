"""Brackets and line breaks: which breaks can end a statement, and which brackets never close."""

from __future__ import annotations

from epidsl import limits
from epidsl.language.report import Code, Refusal, Report
from epidsl.language.source import Source
from epidsl.language.syntax import Token
from epidsl.language.tokens import tokenize

_CLOSER = {"(": ")", "[": "]", "{": "}"}
_BLOCKS = {
    "parameters",
    "compartments",
    "variables",
    "flows",
    "equations",
    "game",
    "control",
    "fit",
}
_OPENERS = _BLOCKS | {"model", "time", "include", "index", "let", "infected", "infections"}
_OPENERS |= {"scenario", "at", "every", "when"}
_JOINS = {"and", "or", "if", "else"}


def lay_out(source: Source, report: Report) -> list[Token]:
    """The tokens that the parser reads, with the last statement ended.

    A `(` or `[` that never closes has the kind UNCLOSED. A missing `}` is reported and supplied.
    """
    tokens: list[Token] = []
    opened: list[int] = []
    closes_at: dict[int, int] = {}
    braces = signs = powers = 0
    for token in tokenize(source):
        kind = token.kind
        if kind == "COMMENT":
            continue
        if kind in ("(", "["):
            opened.append(len(tokens))
        elif kind in (")", "]"):
            if opened and _CLOSER[tokens[opened[-1]].kind] == kind:
                closes_at[opened.pop()] = len(tokens)
        elif kind in ("{", "}"):
            braces += 1 if kind == "{" else -1
            _abandon(tokens, opened)
            while kind == "{" and tokens and tokens[-1].value == "\n":
                tokens.pop()
        elif kind == "_END" and opened and token.value == ";":
            _abandon(tokens, opened)
        tokens.append(token)
        # The parser would refuse `- - - x` and `a^b^c` too, but only after reading the whole file.
        signs = signs + 1 if token.value in ("-", "+", "not") and kind != "STRING" else 0
        is_in_power = kind in ("^", "NAME", "NUMBER") and token.value not in _JOINS
        powers = powers + (kind == "^") if is_in_power else 0
        if max(len(opened), braces, signs, powers) > limits.NESTING_DEPTH:
            raise too_deep(token)
    _abandon(tokens, opened)

    end = len(source.plain)
    tokens.append(Token("_END", "", end, end, len(source.lines), len(source.lines[-1]) + 1, source))
    kept, inside_until = [], -1
    for position, token in enumerate(tokens):
        inside_until = max(inside_until, closes_at.get(position, -1))
        if token.kind != "_END" or position > inside_until:
            kept.append(token)
    return _close_braces(kept, braces, report) if braces > 0 else kept


def too_deep(token: Token) -> Refusal:
    return Refusal(
        Code.LIMIT,
        token,
        f"this is nested more than {limits.NESTING_DEPTH} deep",
        "close the brackets, or give the inner parts names with `let`",
    )


def _abandon(tokens: list[Token], opened: list[int]) -> None:
    for position in opened:
        tokens[position] = tokens[position]._replace(kind="UNCLOSED")
    opened.clear()


def _close_braces(tokens: list[Token], missing: int, report: Report) -> list[Token]:
    """Close each open block where a line begins that cannot be inside it."""
    mended: list[Token] = []
    opened: list[Token] = []
    for position, token in enumerate(tokens):
        is_last = position == len(tokens) - 1
        if opened and missing and (is_last or tokens[position - 1].kind == "_END"):
            outer = 0 if is_last else _depth_of(token, tokens[position + 1], len(opened))
            while len(opened) > outer:
                where = "at the end of the file" if is_last else f"before line {token.line}"
                report.error(
                    Code.UNCLOSED,
                    opened.pop(),
                    "this `{` is never closed; it needs a `}`",
                    f"write `}}` {where}",
                )
                mended.append(token._replace(kind="}", value="}"))
                missing -= 1
        if token.kind == "{":
            opened.append(token)
        elif token.kind == "}" and opened:
            opened.pop()
        mended.append(token)
    return mended


def _depth_of(first: Token, second: Token, otherwise: int) -> int:
    """How many blocks surround a statement that begins with these tokens."""
    if first.kind == "NAME" and second.kind in ("{", "NAME", "NUMBER", "STRING"):
        if first.value in _OPENERS:
            return 0
        if first.value in ("choose", "welfare"):
            return 1
    return otherwise
