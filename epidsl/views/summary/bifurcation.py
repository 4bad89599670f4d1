"""The bifurcations, and where each branch is stable."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.results.datasets import ours
from epidsl.views.reading import batch_dims, with_role
from epidsl.views.summary.parts import MOST_ROWS, Note, Part, Table, members, show

if TYPE_CHECKING:
    import xarray as xr


def summarise(result: xr.Dataset) -> list[Part]:
    name, dims = result.attrs["varied"], batch_dims(result)
    span = f"{name} from {show(result.attrs['low'])} to {show(result.attrs['high'])}"
    each = list(members(result)) if dims else [([], result)]
    rows = [[*at, *row] for at, member in each for row in _critical_rows(member)]
    parts: list[Part] = [Note(f"For {span}{':' if rows else ' there is no bifurcation.'}")]
    if rows:
        parts.append(Table([*dims, "bifurcation", name, "R0", "direction"], rows))
    if not dims:
        branches = _branch_rows(result, name)[:MOST_ROWS]
        return [*parts, Table(["branch", "", name, "stable for"], branches)]
    size = int(np.prod([result.sizes[dim] for dim in dims]))
    more = Note(f"{len(each)} of {size:,} members are shown; -o saves them all.")
    return [*parts, more] if size > len(each) else parts


def runs(stable: Any, growth: Any) -> list[tuple[bool, slice]]:
    """A branch as stretches that are stable or not. Each shares its last point with the next."""
    steps = (stable[:-1] | stable[1:]) & (np.maximum(growth[:-1], growth[1:]) <= 0)
    edges = [0, *(np.flatnonzero(np.diff(steps)) + 1), len(steps)]
    pairs = zip(edges, edges[1:], strict=False)
    return [(bool(steps[first]), slice(first, last + 1)) for first, last in pairs if first < last]


def _critical_rows(result: xr.Dataset) -> list[list[Any]]:
    keys = ("kind", "value", "R0", "direction")
    columns = (result[ours(result, f"critical_{key}")].values for key in keys)
    return [list(row) for row in zip(*columns, strict=True) if row[0]]


def _branch_rows(result: xr.Dataset, name: str) -> list[list[Any]]:
    keys = ("branch", "stable", "growth_rate", "disease_free")
    branch, stable, growth, healthy = (result[ours(result, key)].values for key in keys)
    rows = []
    for number in np.unique(branch[branch >= 0]):
        on = branch == number
        levels = result[name].values[on]
        spans = [_span(levels[part]) for holds, part in runs(stable[on], growth[on]) if holds]
        kind = "disease-free" if healthy[on].all() else "endemic"
        rows.append(
            [
                number,
                kind if with_role(result, "infected") else "",
                _span(levels),
                ", ".join(spans) or "none",
            ]
        )
    return rows


def _span(levels: Any) -> str:
    return f"{show(levels.min())} to {show(levels.max())}"
