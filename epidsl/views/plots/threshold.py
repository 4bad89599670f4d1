"""R0 against the parameter, with the threshold marked; for a batch, the threshold itself."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING

import numpy as np

from epidsl.results.datasets import ours
from epidsl.views.plots.curves import explain
from epidsl.views.plots.r0 import R0, UNITY, draw_batch
from epidsl.views.plots.style import COLOURS, label, panels, symbol
from epidsl.views.reading import batch_dims
from epidsl.views.summary.parts import show

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_WIDEST_LINEAR = 30


def draw(result: xr.Dataset) -> Figure:
    name = result.attrs["parameter"]
    level, attainable = result[name], result[ours(result, "attainable")]
    if batch_dims(result):
        made = draw_batch(result, level, f"{symbol(name)} at {R0} = 1")
        _mark_unattainable(made, result, level.where(~attainable))
        return made
    made, (axes,) = panels(1, result.attrs.get("title", ""))
    if "curve" in result.attrs:
        curve = json.loads(result.attrs["curve"])
        along, numbers = curve["values"], np.array(curve["R0"])
        axes.plot(along, numbers, color=COLOURS[0])
        now = (curve["present"], float(result[ours(result, "R0")]))
        axes.plot(*now, "s", color=COLOURS[0], label="present value", clip_on=False)
        first, last, (low, high) = along[0], along[-1], curve["range"]
        for span in [(first, low)] * int(first < low) + [(high, last)] * int(last > high):
            axes.axvspan(*span, color="0.93", zorder=0)
            axes.plot([], color="0.93", linewidth=8, label="outside its range")
        if (numbers > _WIDEST_LINEAR).any() and float(level) < high and (numbers > 0).all():
            axes.set_yscale("log")
    axes.axhline(1, **UNITY)
    if math.isnan(level):
        axes.set_title(f"No value of {symbol(name)} brings {R0} to 1")
    else:
        text = f"threshold, {show(level.values)}" + ("" if attainable else " (not attainable)")
        axes.plot(float(level), 1, "o", color=COLOURS[1], label=text, clip_on=False, zorder=3)
    if axes.get_yscale() == "linear":
        axes.set_ylim(bottom=0)
    axes.set(xlabel=label(level), ylabel=R0)
    explain(made, [axes])
    return made


def _mark_unattainable(made: Figure, result: xr.Dataset, beyond: xr.DataArray) -> None:
    """Along one swept dimension."""
    dims = batch_dims(result)
    is_curve = len(dims) == 1 and made.axes[0].get_xlabel() == label(result[dims[0]])
    if is_curve and not np.isnan(beyond.values).all():
        made.axes[0].plot(result[dims[0]], beyond, "x", color=COLOURS[1], label="not attainable")
        explain(made, [made.axes[0]])
