"""A Pygments lexer, found by entry point under the name `epi`."""

from __future__ import annotations

from pygments import token
from pygments.lexer import RegexLexer

from epidsl.editors.words import PATTERNS

_KINDS = {
    "comment": token.Comment.Single,
    "string": token.String.Double,
    "call": token.Name.Builtin,
    "constant": token.Keyword.Constant,
    "keyword": token.Keyword,
    "name": token.Name,
    "number": token.Number,
    "operator": token.Operator,
}


class EpiLexer(RegexLexer):
    name = "epidsl"
    aliases = ["epi", "epidsl"]
    filenames = ["*.epi"]
    tokens = {
        "root": [
            (r"\s+", token.Whitespace),
            *((pattern, _KINDS[kind]) for kind, pattern in PATTERNS.items()),
            (r".", token.Punctuation),
        ]
    }
