"""Fan charts: the median of the runs, the bands that hold most of them, and a few of the runs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from epidsl.results.datasets import ours
from epidsl.views.plots.curves import draw_curves, explain, time_axis
from epidsl.views.plots.simulate import curves, finish_axes, with_maps
from epidsl.views.plots.style import COLOURS, label, panels
from epidsl.views.reading import batch_dims, index_dims
from epidsl.views.summary.simulate import overall

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BANDS = ((0.025, 0.975, 0.18), (0.25, 0.75, 0.3))
_MOST_FANS = 6
_RUNS_SHOWN = 8


def draw(
    result: xr.Dataset,
    names: Sequence[str] | None = None,
    log: bool = False,
    geojson: Any = None,
    time: Any = None,
) -> Figure:
    run = ours(result, "run")
    if result.sizes.get(run) == 1:
        result = result.isel({run: 0})
    return with_maps(_fans if run in result.dims else curves, result, names, log, geojson, time)


def _fans(result: xr.Dataset, names: list[str], log: bool, title: str) -> Figure:
    run, x = ours(result, "run"), time_axis(result)
    figure, axes = panels(len(names), title, sharex=True)
    kinds = {tuple(index_dims(result[name])) for name in names} - {()}
    scale = None
    for panel, name in zip(axes, names, strict=True):
        array, heading = result[name], label(result[name], 30 if len(names) > 1 else 60)
        elements = np.prod([array.sizes[dim] for dim in index_dims(array)])
        if elements > 1 and (batch_dims(result) or elements > _MOST_FANS or len(kinds) > 1):
            total, array = overall(array)
            heading += f" {total.split()[-1]}"
        scale = _fan(panel, x, array, run) or scale
        panel.set_title(heading)
    explain(figure, axes, scale)
    if not figure.legends and scale is None:
        marks = {
            "median": Line2D([], [], color=COLOURS[0]),
            **{
                f"{high - low:.0%} of {result.sizes[run]:,} runs": Patch(
                    color=COLOURS[0], alpha=alpha
                )
                for (low, high, _), alpha in zip(_BANDS, (0.18, 0.43), strict=True)
            },
            "single runs": Line2D([], [], color="#444444", linewidth=0.5),
        }
        figure.legend(marks.values(), marks, loc="outside lower center", ncols=len(marks))
    elif figure.legends:
        figure.legends[0].set_title(f"medians, and bands with 95% of {result.sizes[run]:,} runs")
    finish_axes(axes, x, log)
    return figure


def _fan(panel: Axes, x: xr.DataArray, array: xr.DataArray, run: str) -> Any:
    array = array.transpose(run, ..., *x.dims)
    runs = array.values.reshape(len(array), -1, x.size)
    median = array.isel({run: 0}, drop=True).copy(data=np.median(array.values, axis=0))
    scale, count = draw_curves(panel, x, median, zorder=3), runs.shape[1]
    if count > _MOST_FANS:
        return scale
    for member, line in enumerate(panel.get_lines()):
        for low, high, alpha in _BANDS if count == 1 else _BANDS[:1]:
            ends = np.quantile(runs[:, member], (low, high), axis=0)
            panel.fill_between(x.values, *ends, color=line.get_color(), alpha=alpha, linewidth=0)
    if count == 1:
        panel.plot(x.values, runs[:_RUNS_SHOWN, 0].T, color="#444444", linewidth=0.4, alpha=0.6)
    return None
