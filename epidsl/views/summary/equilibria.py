"""The equilibria side by side; for a batch, how many each member has and which is stable."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epidsl.results.datasets import ours
from epidsl.views.reading import STATES, batch_dims, with_role
from epidsl.views.summary.parts import Note, Part, Table, batch_table
from epidsl.views.summary.simulate import overall

if TYPE_CHECKING:
    import xarray as xr

_MOST_SHOWN = 8
_MOST_NAMES = 40


def summarise(result: xr.Dataset) -> list[Part]:
    dim = ours(result, "equilibrium")
    if dim not in result.dims:
        result = result.expand_dims(dim)
    if batch_dims(result):
        return _of_batch(result, dim)
    result = result.isel({dim: result[ours(result, "growth_rate")].notnull().values})
    count, stable = result.sizes[dim], result[ours(result, "stable")].values
    if not count:
        return [] if "notes" in result.attrs else [Note("There is no equilibrium.")]
    shown = np.sort(np.argsort(~stable, kind="stable")[:_MOST_SHOWN])
    names = with_role(result, *STATES)[:_MOST_NAMES]
    rows = [[label, *array.values[shown]] for label, array in map(overall, map(result.get, names))]  # type: ignore[arg-type]
    rows.append(["stable", *stable[shown]])
    rows.append(["growth rate", *result[ours(result, "growth_rate")].values[shown]])
    kinds = kinds_of(result)
    counted = "1 equilibrium" if count == 1 else f"{count:,} equilibria"
    text = f"{counted}, of which {stable.sum():,} {'is' if stable.sum() == 1 else 'are'} stable."
    more = [Note(f"{len(shown)} are shown; -o saves them all.")] if count > len(shown) else []
    return [Note(text), Table(["", *(kinds[i] for i in shown)], rows), *more]


def kinds_of(result: xr.Dataset) -> list[str]:
    """A heading for each equilibrium of one member, with the number that `index=` takes."""
    healthy, isolated = (result[ours(result, name)].values for name in ("disease_free", "isolated"))
    kinds = np.where(healthy, "disease-free", "endemic").astype(object)
    if not with_role(result, "infected"):
        kinds[:] = "equilibrium"
    if (~isolated).sum() > 1:
        kinds[np.flatnonzero(~isolated)[-1]] = "final state"
    return [f"{number}: {kind}" for number, kind in enumerate(kinds)]


def _of_batch(result: xr.Dataset, dim: str) -> list[Part]:
    stable = result[ours(result, "stable")]
    columns = {"equilibria": result[ours(result, "count")], "stable": stable.sum(dim)}
    if not result.sizes[dim]:
        return batch_table(result, columns)
    last = (stable * stable.cumsum(dim)).argmax(dim)
    for name in (with_role(result, "infected") or with_role(result, *STATES))[:3]:
        label, array = overall(result[name])
        columns[label] = array.isel({dim: last}).where(stable.any(dim))
    note = Note("The states are those of the stable equilibrium with the most infection.")
    return [*batch_table(result, columns), note]
