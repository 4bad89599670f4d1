"""Global indices as bars, strongest first, and beside them over time if the output has one."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epidsl.results.datasets import ours
from epidsl.views.plots.curves import time_axis
from epidsl.views.plots.style import COLOURS, figure, label, plain, symbol
from epidsl.views.summary.global_sensitivity import main_measure, widest
from epidsl.views.summary.parts import show

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_BARS = 20
_MOST_CURVES = 8


def draw(result: xr.Dataset) -> Figure:
    chosen, where = widest(result)
    chosen = chosen.isel({ours(result, "parameter"): slice(_MOST_BARS)})
    count, has_time = chosen.sizes[ours(result, "parameter")], ours(result, "time") in result.dims
    height = max(1.4 + 0.3 * count, 3.2 * has_time)
    made = figure(9.0 if has_time else 6.0, height, result.attrs.get("title", ""))
    axes = made.subplots(1, 1 + has_time, squeeze=False)[0]
    _bars(axes[0], chosen)
    axes[0].set_title(symbol(result.attrs["output"]) + plain(where))
    if has_time:
        _curves(axes[1], result, chosen)
    return made


def _bars(axes: Axes, chosen: xr.Dataset) -> None:
    names = chosen[ours(chosen, "parameter")].values
    at = np.arange(len(names))
    if chosen.attrs["method"] == "sobol":
        for shift, name, text in (
            (-0.2, "first_order", "first order"),
            (0.2, "total_order", "total"),
        ):
            values, errors = (chosen[ours(chosen, name + end)].values for end in ("", "_error"))
            thin = {"linewidth": 0.8}
            axes.barh(
                at + shift, np.nan_to_num(values), 0.4, xerr=errors, error_kw=thin, label=text
            )
        axes.legend(loc="lower right")
        axes.set_xlabel("Sobol index, with its standard error")
    else:
        values = np.nan_to_num(main_measure(chosen).values)
        bars = axes.barh(at, values, color=[COLOURS[int(value > 0)] for value in values])
        axes.bar_label(bars, fmt="%.2f", padding=3, fontsize=8)
        axes.set(
            xlabel="partial rank correlation", xlim=(-1.25, 1.25), xticks=np.linspace(-1, 1, 5)
        )
    axes.set_yticks(at, [symbol(name) for name in names])
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.use_sticky_edges = False
    axes.margins(x=0.05)


def _curves(axes: Axes, result: xr.Dataset, chosen: xr.Dataset) -> None:
    measure, parameter, x = main_measure(result), ours(result, "parameter"), time_axis(result)
    sd = result[ours(result, "sd")]
    at = np.unravel_index(np.argmax(np.nan_to_num(sd.values, nan=-1)), sd.shape)
    others = {dim: i for dim, i in zip(sd.dims, at, strict=True) if dim not in x.dims}
    for name in chosen[parameter].values[:_MOST_CURVES]:
        axes.plot(x.values, measure.isel(others).sel({parameter: name}).values, label=symbol(name))
    places = "".join(f", {dim} = {show(sd[dim].values[i])}" for dim, i in others.items())
    axes.set_title(f"{symbol(result.attrs['output'])} over time{plain(places)}")
    is_sobol = result.attrs["method"] == "sobol"
    axes.set(xlabel=label(x), ylabel="total index" if is_sobol else "partial rank correlation")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
