"""The parameters in order of their effect."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epidsl.results.datasets import ours
from epidsl.views.summary.parts import MOST_ROWS, Note, Part, Table, show

if TYPE_CHECKING:
    import xarray as xr


def summarise(result: xr.Dataset) -> list[Part]:
    chosen, where = strongest(result)
    parameter = ours(result, "parameter")
    columns = [ours(result, name) for name in ("parameter_value", "derivative", "elasticity")]
    names = [parameter, *columns]
    rows = list(zip(*(chosen[name].values for name in names), strict=True))
    value = show(chosen[ours(result, "value")].values)
    lead = (
        f"{result.attrs['output']} is {value}{where}. An elasticity is the percentage by which it "
        "changes when a parameter rises by 1%."
    )
    more = [Note(f"{len(rows) - 2 * MOST_ROWS} weaker ones are not shown; -o saves them all.")]
    table = Table(["parameter", "value", "derivative", "elasticity"], rows[: 2 * MOST_ROWS])
    return [Note(lead), table, *(more if len(rows) > 2 * MOST_ROWS else [])]


def strongest(result: xr.Dataset) -> tuple[xr.Dataset, str]:
    """The result where the output is largest, by falling effect, and words for where that is."""
    value = result[ours(result, "value")]
    at = np.unravel_index(np.argmax(np.nan_to_num(np.abs(value.values), nan=-1)), value.shape)
    places = [
        f"{dim} = {show(value[dim].values[i])}" for dim, i in zip(value.dims, at, strict=True)
    ]
    chosen = result.isel(dict(zip(value.dims, at, strict=True)))
    effect = np.nan_to_num(np.abs(chosen[ours(result, "elasticity")].values))
    order = np.argsort(-effect.round(12), kind="stable")
    where = f" at {', '.join(places)}, where it is largest" if places else ""
    return chosen.isel({ours(result, "parameter"): order}), where
