"""The bifurcation diagram as a dataset."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.analysis.bifurcation.diagram import Branch, Diagram
from epidsl.analysis.bifurcation.seeds import at_levels, draw_diagrams
from epidsl.analysis.reproduction import reproduction_numbers
from epidsl.analysis.steady import require_autonomous, steady_problem
from epidsl.analysis.steady.readings import whole_states
from epidsl.analysis.steady.roots import TOLERANCE
from epidsl.analysis.study import Study
from epidsl.backend import Values
from epidsl.errors import EpiError, NotApplicableError
from epidsl.ir.expressions import Array
from epidsl.results.batches import Setting
from epidsl.results.datasets import Field
from epidsl.results.settings import find_parameter

if TYPE_CHECKING:
    import xarray as xr

_POINTS = {
    "branch": (-1, "number of the branch"),
    "growth_rate": (np.nan, "largest real part of an eigenvalue"),
    "stable": (False, "whether nearby states return"),
    "disease_free": (False, "whether nobody is infected"),
    "R0": (np.nan, "basic reproduction number"),
}
_CRITICAL = {
    "critical_kind": ("", "kind of bifurcation"),
    "critical_value": (np.nan, "value of the parameter at the bifurcation"),
    "critical_R0": (np.nan, "R0 at the bifurcation"),
    "critical_direction": ("", "side to which the new branch leaves"),
    "critical_point": (-1, "position of the bifurcation along `point`"),
}


def bifurcation(study: Study, parameter: str, low: Any, high: Any) -> xr.Dataset:
    name = find_parameter(study.program, parameter).name
    study = Study(study.workspace.suited_to({name: None}), study.batch, study.requested_backend)
    low, high = _checked_range(study, name, low, high)
    require_autonomous(study, "branches of equilibria", varied=[name])
    problem = steady_problem(study)
    if not problem.size:
        raise NotApplicableError("The model has no state that could settle, so it has no branches.")
    study.choose_backend("iteration", 100_000 * min(problem.size, 100), problems=14)
    diagrams, failures = draw_diagrams(study, name, low, high)
    tables = {member: _table(study, name, diagram) for member, diagram in diagrams.items()}

    def padded(key: str, fill: Any, shape: tuple[int, ...] = ()) -> Any:
        length = max((len(table[key]) for table in tables.values()), default=0)
        array = np.full((study.size, length, *shape), fill, object if fill == "" else None)
        for member, table in tables.items():
            array[member, : len(table[key])] = table[key]
        return array

    point, critical = (study.own("point"),), (study.own("critical"),)
    levels, states = padded("level", np.nan), padded("state", np.nan, study.equations.state.shape)
    members = np.repeat(np.arange(study.size), levels.shape[1])
    inputs = study.workspace.inputs[name], np.nan_to_num(levels, nan=low).ravel()
    fields = {name: Field(point, levels, study.labels.attrs[name])}
    fields |= study.fields_at(states, point, at_levels(study.values, members, *inputs))
    for dims, columns in ((point, _POINTS), (critical, _CRITICAL)):
        for key, (fill, description) in columns.items():
            fields[study.own(key)] = Field(dims, padded(key, fill), {"long_name": description})
    attrs = {"varied": name, "low": low, "high": high, "tolerance": TOLERANCE}
    if notes := list(dict.fromkeys(note for d in diagrams.values() for note in d.notes)):
        attrs["notes"] = "\n".join(notes[:10])
    return study.result("bifurcation", fields, failures=failures, attrs=attrs)


def _checked_range(study: Study, name: str, low: Any, high: Any) -> tuple[float, float]:
    setting = study.batch.settings.get(name)
    if (
        name in study.batch.axes
        or setting is not None
        and setting.dims
        and not _by_scenario(study, name)
    ):
        raise EpiError(f"`{name}` cannot both vary across the batch and along the branches.")
    try:
        ends = float(low), float(high)
    except (TypeError, ValueError):
        raise EpiError(
            f"`low` and `high` must be numbers, not {low!r:.40} and {high!r:.40}."
        ) from None
    if not all(map(math.isfinite, ends)) or ends[0] >= ends[1]:
        raise EpiError(f"`low` must be below `high`, and both finite; they are {low} and {high}.")
    shape = study.workspace.inputs[name].shape
    for end in ends:
        study.workspace.check_ranges(study.batch.updated({name: Setting(np.full(shape, end))}, {}))
    return ends


def _by_scenario(study: Study, name: str) -> bool:
    return all(dim.rstrip("_") == "scenario" for dim in study.batch.settings[name].dims)


def _table(study: Study, name: str, diagram: Diagram) -> Mapping[str, Any]:
    problem, equations = steady_problem(study), study.equations
    branches = sorted(diagram.branches, key=lambda b: _infection(b, problem.infected))
    points = np.concatenate([np.empty((0, problem.size + 1)), *(b.points for b in branches)])
    growth = np.concatenate([[], *(b.growth for b in branches)])
    values = at_levels(diagram.values, 0, study.workspace.inputs[name], points[:, -1])
    state = whole_states(study, problem, values, points[:, :-1])
    numbers = _reproduction(study, values, len(points))
    lengths = [len(branch.points) for branch in branches]
    found = sorted(
        (
            (critical, first + int(np.argmax((branch.points == critical.point).all(axis=1))))
            for branch, first in zip(branches, np.cumsum([0, *lengths]), strict=False)
            for critical in branch.critical
        ),
        key=lambda pair: pair[0].point[-1],
    )
    at: Sequence[int] = [position for _, position in found]
    return {
        "level": points[:, -1],
        "state": state,
        "branch": np.repeat(np.arange(len(branches)), lengths),
        "growth_rate": growth,
        "stable": growth < 0,
        "disease_free": ~state[:, equations.infected].any(axis=1),
        "R0": numbers,
        "critical_kind": [critical.kind for critical, _ in found],
        "critical_value": points[at, -1],
        "critical_R0": numbers[at],
        "critical_direction": [critical.direction for critical, _ in found],
        "critical_point": at,
    }


def _infection(branch: Branch, infected: Any) -> tuple[int, float]:
    cases = branch.points[:, :-1][:, infected]
    return int(cases.any(axis=0).sum()), float(cases.sum(axis=1).mean())


def _reproduction(study: Study, values: Values, count: int) -> Array:
    """R0 at each point, or NaN where there is none."""
    try:
        return np.broadcast_to(reproduction_numbers(study, values)[0], count)
    except NotApplicableError:
        return np.full(count, np.nan)
