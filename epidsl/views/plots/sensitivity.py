"""Elasticities as bars, strongest first."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epidsl.results.datasets import ours
from epidsl.views.plots.style import COLOURS, figure, plain, symbol
from epidsl.views.summary.sensitivity import strongest

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_MOST_BARS = 25


def draw(result: xr.Dataset) -> Figure:
    chosen, where = strongest(result)
    has_size = np.isfinite(chosen[ours(result, "elasticity")].values).any()
    measure = "elasticity" if has_size else "derivative"
    values = np.nan_to_num(chosen[ours(result, measure)].values)
    count = min(_MOST_BARS, max(1, int((np.abs(values) > 1e-9 * np.abs(values).max()).sum())))
    shown = np.argsort(-np.abs(values), kind="stable")[:count]
    names = [symbol(name) for name in chosen[ours(result, "parameter")].values[shown]]
    made = figure(6.0, 1.2 + 0.24 * count, result.attrs.get("title", ""))
    axes = made.subplots()
    bars = axes.barh(
        range(count), values[shown], color=[COLOURS[int(v > 0)] for v in values[shown]]
    )
    axes.bar_label(bars, fmt="%.3g", padding=3, fontsize=8)
    axes.set_yticks(range(count), names)
    axes.set_ylim(count - 0.4, -0.6)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.15)
    axes.set_xlabel(f"{measure} of {symbol(result.attrs['output'])}{plain(where)}")
    return made
