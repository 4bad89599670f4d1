"""Where each state starts and ends, and when it peaks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.results.datasets import ours
from epidsl.views.reading import STATES, batch_dims, index_dims, with_role
from epidsl.views.summary.parts import Note, Part, Table, batch_table, show

if TYPE_CHECKING:
    import xarray as xr

_MOST_NAMES = 40


def summarise(result: xr.Dataset) -> list[Part]:
    time = ours(result, "time")
    times, unit = result[time].values, result[time].attrs.get("units", "")
    span = Note(f"From t = {show(times[0])} to {show(times[-1])} {unit}".rstrip() + ".")
    states = with_role(result, *STATES)
    if batch_dims(result):
        columns = {}
        for name in (
            with_role(result, "infected") or states or with_role(result, "let", "flow", "move")
        )[:3]:
            label, curve = overall(result[name])
            columns[f"{label} peak"] = curve.max(time, skipna=False)
            columns[f"{label} end"] = curve.isel({time: -1})
        return [span, *batch_table(result, columns)]
    others = with_role(result, "let", "flow", "move")
    names = states + [name for name in others if not states or not index_dims(result[name])]
    return [span, course_table(result, names + with_role(result, "reproduction"))]


def course_table(result: xr.Dataset, names: Sequence[str]) -> Table:
    has_dates = ours(result, "date") in result.coords
    stamps = result[ours(result, "date" if has_dates else "time")].values
    rows = [_row(result[name], stamps) for name in names[:_MOST_NAMES]]
    headings = ["", "start", "end", "peak", "on" if has_dates else "at t"]
    headings += [""] * any(row[-1] for row in rows)
    return Table(headings, [row[: len(headings)] for row in rows])


def overall(array: xr.DataArray) -> tuple[str, xr.DataArray]:
    """One curve for an indexed name: the total of a count, or the mean of anything else."""
    if not (dims := index_dims(array)):
        return str(array.name), array
    if array.attrs.get("role") in ("compartment", "infected", "flow", "move"):
        return f"{array.name} (total)", array.sum(dims, skipna=False)
    return f"{array.name} (mean)", array.mean(dims, skipna=False)


def _row(array: xr.DataArray, stamps: Any) -> list[Any]:
    label, curve = overall(array)
    values = curve.values
    peak = int(np.argmax(values))
    is_flat = values[peak] - values.min() <= 1e-9 * abs(values[peak])
    when = "" if is_flat else stamps[peak]
    return [label, values[0], values[-1], values[peak], when, array.attrs.get("long_name", "")]
