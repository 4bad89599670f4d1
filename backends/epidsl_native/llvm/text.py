"""The module and function that are being written."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

# Tells LLVM that a store to an array never changes a field of a record.
ARRAY_ACCESS, FIELD_ACCESS = "!tbaa !3", "!tbaa !4"
_ACCESS_KINDS = """
!0 = !{!"memory"}
!1 = !{!"array", !0}
!2 = !{!"field", !0}
!3 = !{!1, !1, i64 0}
!4 = !{!2, !2, i64 0}
"""


@dataclass
class Module:
    """`parts` has the text of each function by its name, and `imports` the shared routines used."""

    parts: dict[str, str] = field(default_factory=dict)
    imports: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        return "\n".join([*self.parts.values(), _ACCESS_KINDS])


class Body:
    def __init__(self, module: Module, returns: str) -> None:
        self.module = module
        self.returns = returns
        self.entry: list[str] = []
        self.lines: list[str] = []
        self.block_start = 0
        self.numbers = itertools.count()


_body: ContextVar[Body] = ContextVar("body")
current = _body.get


@contextmanager
def define(
    module: Module,
    name: str,
    parameters: str,
    returns: str = "void",
    prefix: str = "",
    traits: str = "",
) -> Iterator[None]:
    body = Body(module, returns)
    module.parts[name] = ""
    token = _body.set(body)
    try:
        yield
    finally:
        _body.reset(token)
    header = f"define {prefix} {returns} @{name}({parameters}) nounwind {traits} {{"
    last = "ret void" if returns == "void" else "unreachable"
    module.parts[name] = "\n".join([header, *body.entry, *body.lines, last, "}"])


def emit(line: str) -> None:
    current().lines.append(line)


def fresh() -> str:
    return f"v{next(current().numbers)}"


def assign(instruction: str) -> str:
    """Emit an instruction, and give the name of its result."""
    body = current()
    name = f"%v{next(body.numbers)}"
    body.lines.append(f"{name} = {instruction}")
    return name
