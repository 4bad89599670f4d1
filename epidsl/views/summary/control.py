"""The objective, what the controls do and what they achieve, and the price of each constraint."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.results.datasets import ours
from epidsl.views.reading import STATES, batch_dims, with_role
from epidsl.views.summary.parts import MOST_ROWS, Note, Part, Table, batch_table, elements, show
from epidsl.views.summary.simulate import overall

if TYPE_CHECKING:
    import xarray as xr

_MOST_ELEMENTS = 8
_ROUNDING = 1e-4


def summarise(result: xr.Dataset) -> list[Part]:
    objective, converged, uncontrolled = (
        result[ours(result, name)] for name in ("objective", "converged", "objective_uncontrolled")
    )
    notes = result.attrs.get("notes", "").splitlines()
    doubts = [Note(line, warning=True) for line in notes if "did not converge" in line]
    if batch_dims(result):
        columns = {"objective": objective, "uncontrolled": uncontrolled}
        for name in with_role(result, "control")[:3]:
            columns[f"mean {name}"] = _mean(result, overall(result[name])[1])
        return [*doubts, *batch_table(result, {**columns, "converged": converged})]
    best = "least" if result.attrs["sense"] == "minimize" else "greatest"
    text = f"The {best} objective is" if converged else "The search stopped at an objective of"
    text += f" {show(objective)}"
    if np.isfinite(uncontrolled):
        text += f", against {show(uncontrolled)} with each control at its declared value"
    optimality, error = (float(result[ours(result, n)]) for n in ("optimality", "objective_error"))
    evidence = Note(f"Optimality {optimality:.0e}; estimated relative error {error:.0e}.")
    tables = [_controls(result), *_outcomes(result), *_constraints(result)]
    return [*doubts, Note(f"{text}."), *tables, evidence]


def outcome_names(result: xr.Dataset) -> list[str]:
    """The states that the objective or a constraint names, and then the infected."""
    states = with_role(result, *STATES)
    named = [name for name in result.attrs.get("targets", "").split() if name in states]
    return list(dict.fromkeys(named + with_role(result, "infected"))) or states


def _mean(result: xr.Dataset, array: xr.DataArray) -> xr.DataArray:
    time = ours(result, "time")
    span = float(result[time][-1] - result[time][0])
    return array.integrate(time) / span if span else array.isel({time: 0})


def _controls(result: xr.Dataset) -> Table:
    time, rows = ours(result, "time"), []
    for name in with_role(result, "control"):
        array, words = result[name], result[name].attrs.get("long_name", "")
        if array.size > _MOST_ELEMENTS * array.sizes[time]:
            label, array = overall(array)
            array = array.rename(label)
        ends = array.isel({time: 0}), array.isel({time: -1})
        columns = (*ends, _mean(result, array).rename(array.name), array.max(time))
        tiny = _ROUNDING * float(abs(array).max())
        for cells in zip(*map(elements, columns), strict=True):
            rows.append([cells[0][0], *(x if abs(x) > tiny else 0.0 for _, x in cells), words])
    width = 5 + any(row[-1] for row in rows)
    return Table(["control", "start", "end", "mean", "peak", ""][:width], [r[:width] for r in rows])


def _outcomes(result: xr.Dataset) -> list[Part]:
    rows: list[list[Any]] = []
    for name in outcome_names(result)[:_MOST_ELEMENTS]:
        if (other := ours(result, f"uncontrolled_{name}")) in result:
            label, curve = overall(result[name])
            plain = overall(result[name].copy(data=result[other].values))[1].values
            rows.append([label, curve.values.max(), plain.max(), curve.values[-1], plain[-1]])
    return [Table(["", "peak", "uncontrolled", "end", "uncontrolled"], rows)] if rows else []


def _constraints(result: xr.Dataset) -> list[Part]:
    if ours(result, "multiplier") not in result:
        return []
    prices, slacks = (result[ours(result, name)].values for name in ("multiplier", "slack"))
    scale = abs(float(result[ours(result, "objective")]))
    rows = []
    for label, price, slack in zip(
        result[ours(result, "constraint")].values, prices, slacks, strict=True
    ):
        binds = price != 0 and abs(price * slack) <= 1e-4 * scale
        rows.append([str(label), binds, 0.0 if binds else slack, price])
    rows.sort(key=lambda row: not row[1])
    more = [Note(f"{MOST_ROWS} of {len(rows):,} constraints are shown.")] * (len(rows) > MOST_ROWS)
    return [Table(["constraint", "binds", "slack", "shadow price"], rows[:MOST_ROWS]), *more]
