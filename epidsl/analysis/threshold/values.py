"""The value of a parameter at which R0 is 1."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from epidsl.analysis.reproduction.numbers import (
    excess,
    prepare,
    remarks,
    reproduction,
    reproduction_numbers,
)
from epidsl.analysis.study import Study
from epidsl.analysis.threshold.search import Members, nearest_root
from epidsl.backend import Values, member_count, select_members
from epidsl.errors import EpiError
from epidsl.ir import graph
from epidsl.ir.expressions import Array
from epidsl.ir.problems import Function
from epidsl.results.datasets import Field
from epidsl.results.settings import find_parameter

if TYPE_CHECKING:
    import xarray as xr

RESIDUAL = 1e-7

_BLOCK_NUMBERS = 200_000
_SAMPLES = 41


def threshold(study: Study, parameter: str, period: float | None = None) -> xr.Dataset:
    name = find_parameter(study.program, parameter).name
    study = Study(study.workspace.suited_to({name: None}), study.batch, study.requested_backend)
    period = prepare(study, period, rounds=30)
    if name in study.batch.axes:
        raise EpiError(f"`{name}` is swept, so it has no one threshold. Sweep only the others.")
    parts, failures = [], dict[int, EpiError]()
    block = max(1, _BLOCK_NUMBERS // (16 * study.equations.state.size))
    for members, values in study.blocks(max(block, 16), "Finding thresholds"):
        level, attainable = threshold_values(study, name, values, period)
        present, failed = reproduction_numbers(study, values, period)
        failures |= {members.start + m: error for m, error in failed.items() if np.isnan(level[m])}
        parts.append((level, attainable, present))
    level, attainable, present = map(np.concatenate, zip(*parts, strict=True))
    about = {key: x for key, x in study.labels.attrs[name].items() if key != "role"}
    fields = {
        name: Field((), level, about),
        study.own("attainable"): Field((), attainable, {"long_name": "whether it is in range"}),
        study.own("R0"): Field((), present, {"long_name": "R0 at the present values"}),
    }
    notes = remarks(study)
    if study.program.declarations[name].over:
        notes.append(f"All elements of `{name}` take the same value.")
    if (attainable & (level < 0)).any() and study.program.declarations[name].range is None:
        notes.append(f"A threshold below 0 counts as attainable, since `{name}` has no range.")
    attrs: dict[str, Any] = {"parameter": name, "rtol": RESIDUAL}
    attrs |= ({"period": period} if period else {}) | ({"notes": "\n".join(notes)} if notes else {})
    if not study.batch.axes and not failures:
        attrs["curve"] = _curve(study, name, float(level[0]), period)
    return study.result("threshold", fields, None, failures, attrs)


def threshold_values(
    study: Study, name: str, values: Values, period: float | None = None
) -> tuple[Array, NDArray[np.bool_]]:
    """For each member the threshold, or NaN, and whether it lies in the parameter's range.

    One in the range comes first, then one of the present sign, and among those the nearest.
    """

    def measure(levels: Array, members: Members) -> Array:
        with np.errstate(all="ignore"):
            return excess(study, with_level(study, name, values, levels, members), period)

    def is_root(levels: Array, members: Members) -> NDArray[np.bool_]:
        there = with_level(study, name, values, levels, members)
        return np.abs(reproduction(study, there, period, signed=True).overall - 1) <= RESIDUAL

    start, low, high = _setting(study, name, values)
    unbounded = np.full(len(start), np.inf)
    spans = [
        (np.where(start >= 0, np.maximum(low, 0), low), high),
        (low, high),
        (-unbounded, unbounded),
    ]
    roots = nearest_root(measure, is_root, start, spans)
    margin = 1e-12 * np.abs(roots)
    attainable = (roots >= low - margin) & (roots <= high + margin)
    return np.where(attainable, np.clip(roots, low, high), roots), attainable


def with_level(study: Study, name: str, values: Values, levels: Array, members: Members) -> Values:
    """The values of some members, with every element of a parameter at a level for each."""
    node = study.equations.parameters.inputs[name]
    filled = np.broadcast_to(levels.reshape(-1, *[1] * node.ndim), (len(levels), *node.shape))
    return select_members(values, members) | {node: np.ascontiguousarray(filled)}


def _setting(study: Study, name: str, values: Values) -> list[Array]:
    """For each member, the parameter's mean value and the range that all its elements share."""

    def make() -> Function:
        value, (low, high) = study.equations.value(name), study.equations.bounds(name)
        low, high = graph.largest(low), graph.smallest(high)
        mean = graph.apply("finite", graph.total(value) / value.size)
        return Function((graph.minimum(graph.maximum(mean, low), high), low, high))

    found = study.evaluate(study.build(("setting", name), make), values)
    return [np.broadcast_to(x, member_count(values)) for x in found]


def _curve(study: Study, name: str, level: float, period: float | None) -> str:
    """R0 about the present value and the threshold, as JSON for the plot."""
    start, low, high = (float(x[0]) for x in _setting(study, name, study.values))
    marks = (
        [start]
        + [level] * (not np.isnan(level))
        + [x for x in (low, high) if np.isfinite(high - low)]
    )
    first, last = min(marks), max(marks)
    margin = 0.5 * (last - first) or abs(start) or 1.0
    first = first if first < low else max(first - margin, low if first < 0 else max(low, 0))
    last = last + 0.1 * margin if last > high else min(last + margin, high)
    levels = np.unique([*first + (last - first) * np.linspace(0, 1, _SAMPLES) ** 2, *marks])
    there = with_level(study, name, study.values, levels, np.zeros(len(levels), int))
    numbers = reproduction(study, there, period, signed=True).overall
    curve = {"values": levels.tolist(), "R0": np.where(numbers >= 0, numbers, np.nan).tolist()}
    return json.dumps({**curve, "present": start, "range": [low, high]})
