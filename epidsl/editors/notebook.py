"""The `%%epi` cell magic. `%load_ext epidsl` turns it on."""

from __future__ import annotations

import keyword
from typing import Any

from epidsl.errors import EpiError


def load_ipython_extension(shell: Any) -> None:
    def epi(line: str, cell: str) -> Any:
        """`%%epi NAME` compiles the cell, and keeps the model as NAME, or as `model`."""
        from IPython.core.error import UsageError

        from epidsl.loading import loads

        name = line.strip() or "model"
        if not name.isidentifier() or keyword.iskeyword(name):
            raise UsageError(f"`{name}` cannot name a variable. Write `%%epi sir`, say.")
        try:
            shell.user_ns[name] = loads(cell)
        except EpiError as error:
            raise UsageError(f"the model has errors\n{error}") from None
        return shell.user_ns[name]

    shell.register_magic_function(epi, "cell")
