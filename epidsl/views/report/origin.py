"""The model and the settings that a result came from, as far as its attributes still tell."""

from __future__ import annotations

import json
import os
import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.analysis.study import Study
from epidsl.analysis.variants import with_values
from epidsl.analysis.workspace import Workspace, workspace_of
from epidsl.bundled import bundled_models
from epidsl.errors import EpiError, EpiWarning
from epidsl.language import Source, compile_model
from epidsl.results.batches import Batch

if TYPE_CHECKING:
    import xarray as xr

_FOLDERS = re.compile(r"(?<![^\s(\"'`])(?:[A-Za-z]:|~)?[/\\](?:[^\s/\\]+[/\\])+")


def recorded_values(attrs: Mapping[str, Any]) -> dict[str, Any]:
    try:
        values = json.loads(attrs.get("parameters", "{}"))
    except (TypeError, ValueError):
        return {}
    return values if isinstance(values, dict) else {}


def study_of(attrs: Mapping[str, Any], coords: Mapping[Any, xr.DataArray]) -> Study | None:
    """The model with the recorded values, and the first of those that vary. None if it is gone."""
    values = {name: x for name, x in recorded_values(attrs).items() if not isinstance(x, dict)}
    try:
        workspace, batch = workspace_of(attrs) or _compiled(str(attrs["source"])), Batch()
        program = workspace.program
        for parameter in program.parameters:
            if parameter.name not in values and parameter.name in coords and not parameter.over:
                values[parameter.name] = float(coords[parameter.name].values.flat[0])
        pending = [name for name in program.order if name in values]
        # A computed parameter is set only if it still differs once those that it reads are set.
        computed = workspace.equations.parameters.computed
        present = workspace.parameter_values(batch)
        given = {
            n: values[n] for n in pending if n not in computed and _differs(values[n], present[n])
        }
        batch = with_values(workspace, batch, given)
        present = workspace.parameter_values(batch)
        for name in pending:
            if _differs(values[name], present[name]):
                batch = with_values(workspace, batch, {name: values[name]})
                present = workspace.parameter_values(batch)
    except (EpiError, KeyError):
        return None
    return Study(workspace, batch)


def without_folders(text: str, study: Study | None) -> str:
    """A message may name a file, but a page that is passed on should not say where it is kept."""
    if study is not None and len(folder := os.path.dirname(study.program.file)) > 1:
        text = text.replace(folder + os.sep, "")
    return _FOLDERS.sub("", text)


def _compiled(text: str) -> Workspace:
    """The files that it names are sought in the working folder, unless it is a bundled model."""
    bundled = (path for path in bundled_models().values() if path.read_text("utf-8") == text)
    folder = next((path.parent for path in bundled), None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", EpiWarning)
        return Workspace(compile_model(Source(text, folder=folder)).program)


def _differs(recorded: Any, present: Any) -> bool:
    return np.shape(recorded) != np.shape(present) or not np.allclose(recorded, present, 1e-12, 0)
