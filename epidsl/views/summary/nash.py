"""Nash equilibria side by side, or a batch of them by regime."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.results.datasets import ours
from epidsl.views.reading import batch_dims, index_dims, with_role
from epidsl.views.summary.parts import MOST_ROWS, Note, Part, Table, elements, members, show

if TYPE_CHECKING:
    import xarray as xr

_MOST_COLUMNS = 7


def summarise(result: xr.Dataset) -> list[Part]:
    if batch_dims(result):
        return _batch(result)
    found = each_equilibrium(result)
    if not found:
        return [Note("There is no Nash equilibrium.")]
    shown = dict(list(found.items())[:_MOST_COLUMNS])
    last = ("welfare", "convergent_stable", "regret")
    table = side_by_side(shown, with_role(result, "strategy", "payoff"), last)
    count = "One Nash equilibrium." if len(found) == 1 else f"{len(found)} Nash equilibria."
    more = f" The first {len(shown)} are shown." if len(shown) < len(found) else ""
    remarks = [Note(text) for title, one in shown.items() for text in _remarks(title, one)]
    return [Note(count + more), table, *remarks, *herd_notes(result)]


def each_equilibrium(result: xr.Dataset) -> dict[str, xr.Dataset]:
    """One member's equilibria, without the padding, by their titles."""
    dim, regret = ours(result, "equilibrium"), ours(result, "regret")
    ones = (
        [result.isel({dim: at}) for at in range(result.sizes[dim])]
        if dim in result.dims
        else [result]
    )
    return {
        f"equilibrium {int(one[dim])}" if len(ones) > 1 else "equilibrium": one
        for one in ones
        if regret not in one or np.isfinite(one[regret])
    }


def side_by_side(
    columns: dict[str, xr.Dataset], names: Sequence[str], last: Sequence[str]
) -> Table:
    """The user's `names`, the infection, and those of ours in `last`, with a column for each dataset."""
    rows: dict[str, list[Any]] = {}
    for position, one in enumerate(columns.values()):
        for title, value in quantities(one, names, last).items():
            rows.setdefault(title, [""] * len(columns))[position] = value
    return Table(["", *columns], [[title, *row] for title, row in rows.items()])


def quantities(one: xr.Dataset, names: Sequence[str], last: Sequence[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name in (name for name in names if name in one):
        prefix = "payoff of " * (one[name].attrs.get("role") == "payoff" and "payoff" not in name)
        listed = list(elements(one[name]))
        if len(listed) > MOST_ROWS:
            values = one[name].values
            listed = [(f"{name}, least", values.min()), (f"{name}, greatest", values.max())]
        found |= {prefix + title: value for title, value in listed}
    if (total := infected(one)) is not None:
        found[str(total.name)] = total.values[()]
    for name in ("R0", *last):
        if (own := ours(one, name)) in one and not (name == "R0" and np.isnan(one[own])):
            found[own.replace("_s", " s")] = one[own].values[()]
    return found


def infected(result: xr.Dataset) -> xr.DataArray | None:
    """All the infected together, which tells the steady states apart."""
    arrays = [result[name] for name in with_role(result, "infected")]
    if not arrays:
        return None
    if len(arrays) == 1 and not index_dims(arrays[0]):
        return arrays[0]
    totals = [array.sum(index_dims(array), skipna=False) for array in arrays]
    total = sum(totals[1:], totals[0]).rename("all infected")
    total.attrs = {}
    return total


def herd_notes(result: xr.Dataset) -> list[Part]:
    names = with_role(result, "strategy")
    levels = {n: result[own] for n in names if (own := ours(result, f"{n}_herd")) in result}
    has_r0 = (r0 := ours(result, "R0")) in result and (result[r0] > 1 - 1e-7).any()
    alone = " alone" * (len(names) > 1)
    return [
        Note(
            f"Herd immunity by {name}{alone} begins at {name} = {show(level.values)}."
            if np.isfinite(level)
            else f"No level of {name}{alone} brings R0 to 1."
        )
        for name, level in levels.items()
        if has_r0
    ]


def _remarks(title: str, one: xr.Dataset) -> list[str]:
    names, remarks = with_role(one, "strategy"), []
    if one.get(ours(one, "indifferent"), False):
        ends = ", ".join(
            f"{element} = {show(value)}"
            for name in names
            for element, value in elements(one[ours(one, f"{name}_until")].rename(name))
        )
        remarks.append(
            f"{title.capitalize()} begins a continuum of indifference, which ends at {ends}."
        )
    endless = [element for name in names for element, x in elements(one[name]) if np.isinf(x)]
    if endless:
        remarks.append(
            f"In {title}, {', '.join(endless)} grows without bound: it pays at every level."
        )
    if one.get(ours(one, "mixed"), False):
        remarks.append(
            f"In {title} each individual takes an end of the range; the level is the population's mean."
        )
    return remarks


def _far_ends(one: xr.Dataset, names: list[str]) -> list[str]:
    is_continuum = one.get(ours(one, "indifferent"), False)
    return [ours(one, f"{name}_until") for name in names] if is_continuum else []


def _batch(result: xr.Dataset) -> list[Part]:
    dims, names, rows = batch_dims(result), with_role(result, "strategy"), []
    size, shown = int(np.prod([result.sizes[dim] for dim in dims])), 0
    columns: list[str] = []
    for at, member in members(result, MOST_ROWS // 2):
        found = [
            quantities(one, names + _far_ends(one, names), ["convergent_stable"])
            for one in each_equilibrium(member).values()
        ]
        columns = list(dict.fromkeys([*columns, *(title for one in found for title in one)]))
        rows += [
            (at if not number else [""] * len(at), one) for number, one in enumerate(found or [{}])
        ]
        shown += 1
    columns = columns if len(columns) <= 10 else [*columns[:7], *columns[-2:]]
    cells = [[*at, *(one.get(title, np.nan) for title in columns)] for at, one in rows]
    parts: list[Part] = [Table([*dims, *columns], cells)]
    if size > shown:
        parts.append(Note(f"{shown} of {size:,} members are shown; -o saves them all."))
        if (regime := ours(result, "regime")) in result:
            counts = Counter(result[regime].values.ravel().tolist()).most_common(MOST_ROWS)
            parts.append(Table(["equilibria", "members"], counts))
    return parts
