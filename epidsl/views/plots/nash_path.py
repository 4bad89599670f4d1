"""The strategies over time, and the epidemic with and without them."""

from __future__ import annotations

from typing import TYPE_CHECKING

from epidsl.results.datasets import ours
from epidsl.views.plots.curves import draw_curves, explain, time_axis
from epidsl.views.plots.style import COLOURS, label, panels
from epidsl.views.reading import batch_dims, index_dims, with_role

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def draw(result: xr.Dataset) -> Figure:
    strategies, infected = result.attrs["strategies"].split(), with_role(result, "infected")
    figure, axes = panels(len(strategies) + bool(infected), result.attrs.get("title", ""))
    x, scale = time_axis(result), None
    for panel, name in zip(axes, strategies, strict=False):
        scale = draw_curves(panel, x, result[name]) or scale
        panel.set_title(label(result[name]))
    if infected:
        total = sum(result[name].sum(index_dims(result[name]), skipna=False) for name in infected)
        if batch_dims(result):
            draw_curves(axes[-1], x, total)  # type: ignore[arg-type]
        else:
            without = result[ours(result, "infected_unplayed")]
            axes[-1].plot(x, total, color="black", label="at equilibrium")
            axes[-1].plot(x, without, "--", color=COLOURS[-1], label="at the declared values")
        axes[-1].set_title("infected")
        axes[-1].set_ylim(bottom=0)
    for panel in axes:
        panel.set_xlabel(label(x))
    explain(figure, axes, scale)
    return figure
