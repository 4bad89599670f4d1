"""The parameters in order of their share in an output's spread."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epidsl.results.datasets import ours
from epidsl.views.summary.fit import shortened
from epidsl.views.summary.parts import Note, Part, show

if TYPE_CHECKING:
    import xarray as xr

_COLUMNS = {
    "sobol": {
        "first_order": "first order",
        "first_order_error": "±",
        "total_order": "total",
        "total_order_error": "±",
    },
    "prcc": {"prcc": "PRCC", "p_value": "p-value"},
}
_MEANINGS = {
    "sobol": "An index is the share of the variance that a parameter causes: alone (first order), or "
    "with all its interactions (total). ± is a standard error.",
    "prcc": "A partial rank correlation near 1 or -1 means that the output rises or falls steadily "
    "with the parameter.",
}


def summarise(result: xr.Dataset) -> list[Part]:
    chosen, where = widest(result)
    method = result.attrs["method"]
    mean, sd = (show(chosen[ours(result, name)].values) for name in ("mean", "sd"))
    lead = (
        f"Over {result.attrs['runs']:,} runs, {result.attrs['output']} has the mean {mean} and the "
        f"standard deviation {sd}{where}. {_MEANINGS[method]}"
    )
    columns = [chosen[ours(result, name)].values for name in ("parameter", "low", "high")]
    columns += [chosen[ours(result, name)].values.round(4) for name in _COLUMNS[method]]
    headings = ["parameter", "from", "to", *_COLUMNS[method].values()]
    return [Note(lead), *shortened(headings, list(zip(*columns, strict=True)))]


def main_measure(result: xr.Dataset) -> xr.DataArray:
    return result[ours(result, "total_order" if result.attrs["method"] == "sobol" else "prcc")]


def widest(result: xr.Dataset) -> tuple[xr.Dataset, str]:
    """The result where the output varies most, by falling effect, and words for where that is."""
    sd = result[ours(result, "sd")]
    at = np.unravel_index(np.argmax(np.nan_to_num(sd.values, nan=-1)), sd.shape)
    places = [f"{dim} = {show(sd[dim].values[i])}" for dim, i in zip(sd.dims, at, strict=True)]
    chosen = result.isel(dict(zip(sd.dims, at, strict=True)))
    order = np.argsort(-np.nan_to_num(np.abs(main_measure(chosen).values)), kind="stable")
    where = f" at {', '.join(places)}, where it varies most" if places else ""
    return chosen.isel({ours(result, "parameter"): order}), where
