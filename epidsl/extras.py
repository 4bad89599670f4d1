"""Importing the libraries that only some users install."""

from __future__ import annotations

import importlib
from types import ModuleType

from epidsl.errors import MissingExtraError


def missing(extra: str, purpose: str) -> MissingExtraError:
    return MissingExtraError(
        f"{purpose} needs the optional part '{extra}'. "
        f'Install it with: pip install "epidsl[{extra}]" (in a clone: pip install ".[{extra}]")'
    )


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import `module`, or raise an error that names the install command."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing(extra, purpose) from error
