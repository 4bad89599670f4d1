"""The TextMate grammar. `python -m epidsl.editors.textmate` prints it."""

from __future__ import annotations

import json

from epidsl.editors.words import PATTERNS

_SCOPES = {
    "comment": "comment.line.number-sign",
    "string": "string.quoted.double",
    "call": "support.function",
    "constant": "constant.language",
    "keyword": "keyword.control",
    "name": "variable.other",
    "number": "constant.numeric",
    "operator": "keyword.operator",
}


def grammar() -> str:
    patterns = [
        {"name": f"{_SCOPES[kind]}.epi", "match": match} for kind, match in PATTERNS.items()
    ]
    whole = {
        "name": "epidsl",
        "scopeName": "source.epi",
        "fileTypes": ["epi"],
        "patterns": patterns,
    }
    return json.dumps(whole, indent=2, ensure_ascii=False)


if __name__ == "__main__":
    print(grammar())
