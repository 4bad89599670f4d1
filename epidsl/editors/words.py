"""The language's own words, for highlighting and completion."""

from __future__ import annotations

import re
from importlib.resources import files

from epidsl.language.calls import DISTRIBUTIONS, FUNCTIONS, MATHEMATICS

_RULES = re.sub(r"//.*", "", files("epidsl.language").joinpath("grammar.lark").read_text("utf-8"))

KEYWORDS = tuple(sorted(set(re.findall(r'"([a-z]+)"', _RULES))))
CONSTANTS = ("outside", "inf", "pi")
CALLS = (*FUNCTIONS, *DISTRIBUTIONS)
SIGNATURES = {
    name: f"{name}({', '.join(args)})" for name, args in {**MATHEMATICS, **DISTRIBUTIONS}.items()
}

# Each pattern means the same in Python and in TextMate's Oniguruma.
PATTERNS = {
    "comment": r"#.*",
    "string": r'"(?:[^"\\\n]|\\.)*"?|“[^”\n]*”?',
    "call": rf"\b(?:{'|'.join(CALLS)})(?=\s*\()",
    "constant": rf"\b(?:{'|'.join(CONSTANTS)})\b",
    "keyword": rf"\b(?:{'|'.join(KEYWORDS)})\b(?!\s*(?:=|:|->))",
    "name": r"[^\W\d]\w*",
    "number": r"(?:\d+(?:_\d{3})*(?:\.(?!\.)\d*)?|\.\d+)(?:[eE][-+]?\d+)?",
    "operator": r"->|\.\.|[-+*/^<>=!~'→−×·≤≥≠]",
}
