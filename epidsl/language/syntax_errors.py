"""The wording of syntax errors: what was probably meant, and what to write."""

from __future__ import annotations

import unicodedata

from epidsl.language.report import Code, Refusal, closest, shortened
from epidsl.language.syntax import Token

_STRAY_FIXES = {
    "%": "write a share as a fraction, such as `0.05`, and a remainder as `mod(a, b)`",
    "&": "write `and`",
    "|": "write `or`",
    "!": "write `not`, or `!=` to compare",
    "?": "write `a if condition else b`",
    "\\": "a line goes on by itself after an operator or a comma, and inside brackets",
    ".": "a name holds only letters, digits and `_`",
    "√": "write `sqrt(x)`",
    **dict.fromkeys("²³¹⁰⁴⁵⁶⁷⁸⁹⁻", "write a power with `^`, as in `x^2`"),
}
_EXAMPLES = {
    "model": 'model "Title"',
    "time": "time 0 to 365 days step 1",
    "include": 'include "common.epi"',
    "index": 'index age = ["child", "adult"]',
    "data": 'data cases = "cases.csv" time "date"',
    "parameters": 'parameters { beta = 0.3 in [0, inf] "description" }',
    "compartments": "compartments { S = 999; I = 1; R }",
    "variables": "variables { x = 0.5 }",
    "let": "let N = S + I + R",
    "infected": "infected E, I",
    "infections": "infections bites, contacts",
    "flows": "flows { infection: S -> I at beta * I / N }",
    "equations": "equations { x' = k * x * (1 - x) }",
    "at": "at 30 { S -> V chance 0.6 }",
    "every": "every 365 from 100 { S -> V total 5000 }",
    "when": "when I > 500 { contact = 0.4 }",
    "scenario": "scenario name { beta = 0.1 }",
    "game": "game { choose v { yes: -cost; no: -prob(S -> I) } }",
    "control": "control { choose u in [0, 1]; minimize integral(I + u^2) }",
    "fit": 'fit { data "cases.csv"; estimate beta; observe "cases" ~ Poisson(I) }',
}
_WORDS = {"NAME": "a name", "NUMBER": "a number", "STRING": "text in quotes"}
_OPERANDS = ("NAME", "NUMBER", "(")
_CONTINUATIONS = {"+", "-", "*", "/", "^", "<", "<=", ">", ">=", "==", "!=", "and", "or", "if"}
_UNITS = {"per", "day", "days", "week", "weeks", "month", "months", "year", "years"}


def explain(statement: list[Token], position: int, expected: set[str], block: str) -> Refusal:
    """`statement[position]` cannot stand where it does. `block` is the outermost keyword."""
    return (
        _bad_token(statement)
        or _known_slip(statement, position, expected, block)
        or _unexpected(statement, position, expected, block)
    )


def _bad_token(statement: list[Token]) -> Refusal | None:
    for token in statement:
        if token.kind == "STRAY" and token.value[0] in '"“”„':
            message = 'this text has no closing quote; end it with `"` on the same line'
            return Refusal(Code.UNCLOSED, token, message)
        if token.kind == "STRAY":
            character = token.value
            name = unicodedata.name(character, f"U+{ord(character):04X}").lower()
            shown = f"`{character}` ({name})" if character.isprintable() else name
            message = f"the character {shown} has no meaning here"
            return Refusal(Code.CHARACTER, token, message, _STRAY_FIXES.get(character, ""))
        if token.kind == "{":
            break
    for token in statement:
        if token.kind == "UNCLOSED":
            closer = ")" if token.value == "(" else "]"
            message = f"this `{token.value}` is never closed; it needs a `{closer}`"
            return Refusal(Code.UNCLOSED, token, message, f"add the missing `{closer}`")
    return None


def _known_slip(
    statement: list[Token], position: int, expected: set[str], block: str
) -> Refusal | None:
    token = statement[position]
    before = statement[position - 1] if position else token
    after = statement[min(position + 1, len(statement) - 1)]
    for whole, comma, part in zip(statement, statement[1:], statement[2:], strict=False):
        is_number = (whole.kind, comma.kind, part.kind) == ("NUMBER", ",", "NUMBER")
        if is_number and token in (comma, part) and whole.end + 1 == part.start:
            fix = f"write `{whole.value}.{part.value}`"
            if len(part.value) == 3:
                fix += f" or `{whole.value}{part.value}`"
            message = f"a number takes a decimal point and no commas; {fix}"
            return Refusal(Code.DECIMAL_COMMA, comma, message, fix)
    if token.kind == "=" and "==" in expected and position:
        if before.kind == "NAME" and position > 1 and statement[position - 2].value == "\n":
            message = "this line goes on from the one before, which ends too early"
            return Refusal(Code.SYNTAX, statement[position - 2], message, "finish the expression")
        return Refusal(Code.EQUALS, token, "`=` gives a value; write `==` to compare", "write `==`")
    if token.kind in ("==", ":", "<") and "=" in expected:
        message = f"write `=` to give a value, not `{token.text}`"
        return Refusal(Code.EQUALS, token, message, "write `=`")
    if token.kind == "/" and after.kind == "/" or token.kind == before.kind == "/" and position:
        return Refusal(Code.SYNTAX, token, "a comment starts with `#`, not `//`", "write `#`")
    if token.kind in _OPERANDS and "*" in expected and not _is_misspelt(token, expected):
        if token.kind == "NAME" and after.kind in ("=", "->", ":") and "_END" in expected:
            message = "two statements on one line need `;` between them"
            return Refusal(Code.SYNTAX, token, message, f"write `;` before `{token.text}`")
        if token.value not in _UNITS | {"for", "else", "at", "total", "in", "noise"}:
            fix = f"write `{before.text} * {token.text}`"
            message = f"an operator is missing before `{token.text}`; to multiply, {fix}"
            return Refusal(Code.MISSING_OPERATOR, token, message, fix)
    if position == 0 and token.value in _CONTINUATIONS | {"else"}:
        message = f"a statement cannot begin with `{token.text}`"
        fix = f"to go on from the line before, end that line with the `{token.text}`"
        return Refusal(Code.SYNTAX, token, message, fix)
    if {"at", "total"} <= expected:
        fix = "write `at` and a rate for each individual, or `total` and the whole flow"
        if token.kind == "->":
            return Refusal(Code.SYNTAX, token, "each arrow needs a statement of its own", fix)
        message = "a flow needs `at`, `total` or `chance` and an amount after its target"
        return Refusal(Code.SYNTAX, token, message, fix)
    if block == "equations" and "'" in expected:
        name = statement[0].text.removeprefix("d" if token.kind == "/" else "")
        return Refusal(Code.SYNTAX, token, f"an equation gives a derivative; write `{name}' = ...`")
    if position == 0 and not block and token.kind == "NAME" and after.kind in ("=", "->", "'"):
        fix = {
            "=": f"write `let {token.text} = ...`, or put it inside `parameters {{ }}`",
            "->": "put it inside `flows { }`",
            "'": "put it inside `equations { }`",
        }[after.kind]
        return Refusal(Code.SYNTAX, token, f"this statement cannot stand alone; {fix}", fix)
    return None


def _is_misspelt(token: Token, expected: set[str]) -> bool:
    return len(token.value) > 3 and _keyword_like(token, expected) is not None


def _keyword_like(token: Token, expected: set[str]) -> str | None:
    keywords = sorted(word for word in expected if word.islower())
    return closest(token.value, keywords) if token.kind == "NAME" else None


def _unexpected(statement: list[Token], position: int, expected: set[str], block: str) -> Refusal:
    token = statement[position]
    found = f"`{shortened(token.text)}`"
    if token.kind == "_END" and token.value != ";":
        found = "the end of the line" if token.value else "the end of the file"
    if position == 0 and token.kind in ("}", ")", "]"):
        return Refusal(Code.SYNTAX, token, f"this {found} closes nothing", "remove it")
    if keyword := _keyword_like(token, expected):
        message = f"{found} cannot stand here; did you mean `{keyword}`?"
        return Refusal(Code.SYNTAX, token, message, f"write `{keyword}`")
    fix = f"for example, `{_EXAMPLES[block]}`" if block in _EXAMPLES else ""
    return Refusal(Code.SYNTAX, token, f"expected {_listed(expected)}, but found {found}", fix)


def _listed(expected: set[str]) -> str:
    expected = expected - {"BROKEN", "$END", "minimise", "maximise"}
    if "parameters" in expected:
        return "a statement, such as `parameters`, `compartments`, `flows` or `let`"
    if {"NUMBER", "("} <= expected:
        return "a value"
    words = []
    if "*" in expected:
        expected -= _CONTINUATIONS | _UNITS | {"(", "[", "STRING"}
        words.append("an operator")
    words += [_WORDS.get(kind, f"`{kind}`") for kind in sorted(expected - {"_END"})]
    if "_END" in expected:
        words.append("the end of the statement")
    return " or ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
