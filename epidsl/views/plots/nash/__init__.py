"""Equilibria as points, as branches along a sweep, or as a map of regimes."""

from __future__ import annotations

import xarray as xr
from matplotlib.figure import Figure

from epidsl.errors import EpiError
from epidsl.views.plots.nash.maps import draw_maps
from epidsl.views.plots.nash.marks import is_sweep
from epidsl.views.plots.nash.points import draw_histograms, draw_points
from epidsl.views.plots.nash.sweeps import draw_sweep
from epidsl.views.reading import batch_dims, with_role

_MOST_CURVES = 6


def draw(result: xr.Dataset) -> Figure:
    result = result.squeeze([dim for dim in batch_dims(result) if result.sizes[dim] == 1])
    dims = sorted(
        batch_dims(result),
        key=lambda dim: result.sizes[dim] <= _MOST_CURVES or not is_sweep(result, dim),
    )
    if not with_role(result, "strategy"):
        raise EpiError("This part of the result has no strategy to plot.")
    if not dims:
        return draw_points(result)
    if {"draw", "chain"} & set(dims) or (len(dims) == 1 and dims[0] not in result.coords):
        return draw_histograms(result)
    if len(dims) > 2:
        raise EpiError(
            f"A plot shows at most two swept values, and this has {', '.join(dims)}. Pick one level "
            f"of the others first, as in result.isel({dims[-1]}=0)."
        )
    if len(dims) == 1 or result.sizes[dims[1]] <= _MOST_CURVES:
        return draw_sweep(result, *dims)
    return draw_maps(result, batch_dims(result))
