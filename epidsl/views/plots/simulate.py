"""Trajectories: in one panel where their sizes are alike, else one panel for each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from epidsl.errors import EpiError
from epidsl.results.settings import suggestion
from epidsl.views.plots.curves import draw_curves, explain, time_axis
from epidsl.views.plots.style import COLOURS, label, panels, symbol
from epidsl.views.reading import STATES, batch_dims, index_dims, with_role
from epidsl.views.summary.simulate import overall

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_MOST_PANELS = 20


def draw(result: xr.Dataset, names: Sequence[str] | None = None, log: bool = False) -> Figure:
    arrays = [result[name] for name in chosen_names(result, names)]
    x, title = time_axis(result), result.attrs.get("title", "")
    if _share_a_panel(arrays, log):
        figure, axes = panels(1, title)
        for array in arrays:
            axes[0].plot(x.values, array.values, label=label(array))
        axes[0].set_ylabel(_quantity(arrays))
        explain(figure, axes)
    else:
        figure, axes = panels(len(arrays), title, sharex=True)
        scales, kinds = [], {tuple(index_dims(array)) for array in arrays} - {()}
        for panel, array in zip(axes, arrays, strict=True):
            heading = label(array, 30 if len(arrays) > 1 else 60)
            elements = np.prod([array.sizes[dim] for dim in index_dims(array)])
            if elements > 1 and (
                batch_dims(result) or elements > 200 or len(kinds) > 1 and elements > 10
            ):
                name, array = overall(array)
                heading += f" {name.split()[-1]}"
            alone = (
                {"color": COLOURS[-1]}
                if kinds and array.ndim == 1 and not batch_dims(result)
                else {}
            )
            scales.append(draw_curves(panel, x, array, **alone))
            panel.set_title(heading)
            if len(kinds) > 1 and panel.get_legend_handles_labels()[0]:
                panel.legend(fontsize="small")
        explain(
            figure,
            axes if len(kinds) <= 1 or batch_dims(result) else axes[:0],
            next(filter(None, scales), None) if len(kinds) <= 1 else None,
        )
    for panel in axes:
        if panel.xaxis.get_tick_params().get("labelbottom", True) and x.dtype.kind != "M":
            panel.set_xlabel(label(x))
        if log:
            panel.set_yscale("log")
        elif panel.dataLim.ymin >= -1e-9 * abs(panel.dataLim.ymax):
            panel.set_ylim(0, 1.05 * panel.dataLim.ymax or 1)
    return figure


def chosen_names(result: xr.Dataset, names: Sequence[str] | None) -> list[str]:
    """Those asked for; else the states, or all that was kept."""
    known = [str(name) for name, x in result.data_vars.items() if x.dtype.kind == "f"]
    if names is None:
        return (with_role(result, *STATES, "reproduction") or known)[:_MOST_PANELS]
    for name in (names := [names] if isinstance(names, str) else list(names)):
        if name not in known:
            raise EpiError(f"The result has no `{name}` to plot. {suggestion(name, known)}")
    return names


def _share_a_panel(arrays: Sequence[xr.DataArray], log: bool) -> bool:
    counts = all(x.attrs.get("role") in ("compartment", "infected") and x.ndim == 1 for x in arrays)
    if not counts or not 1 < len(arrays) <= 6:
        return False
    peaks = [peak for array in arrays if (peak := float(array.max())) > 0]
    return log or not peaks or max(peaks) <= 25 * min(peaks)


def _quantity(arrays: Sequence[xr.DataArray]) -> str:
    total = sum(array.values[0] for array in arrays)
    return (
        "share"
        if abs(total - 1) < 1e-6
        else "number"
        if total > 1
        else ", ".join(symbol(x.name) for x in arrays)
    )
