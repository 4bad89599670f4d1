"""Epidemic models, vaccination games and optimal control from one `.epi` file."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from epidsl.errors import (
    DataError,
    Diagnostic,
    EpiError,
    EpiWarning,
    MissingExtraError,
    ModelError,
    NotApplicableError,
    SolverError,
)

if TYPE_CHECKING:
    from epidsl.backend import backends
    from epidsl.editors.notebook import load_ipython_extension as load_ipython_extension
    from epidsl.loading import from_sbml, load, loads
    from epidsl.model import Model
    from epidsl.output import save
    from epidsl.results.storage import open_result
    from epidsl.views.plots import plot

__version__ = "1.0.0"

__all__ = [
    "DataError",
    "Diagnostic",
    "EpiError",
    "EpiWarning",
    "MissingExtraError",
    "Model",
    "ModelError",
    "NotApplicableError",
    "SolverError",
    "backends",
    "from_sbml",
    "load",
    "loads",
    "open_result",
    "plot",
    "save",
]

_HOMES = {
    "Model": "epidsl.model",
    "backends": "epidsl.backend",
    "from_sbml": "epidsl.loading",
    "load": "epidsl.loading",
    "load_ipython_extension": "epidsl.editors.notebook",
    "loads": "epidsl.loading",
    "open_result": "epidsl.results.storage",
    "plot": "epidsl.views.plots",
    "save": "epidsl.output",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'epidsl' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
