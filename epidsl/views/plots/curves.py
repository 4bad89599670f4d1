"""Families of curves and maps, for results with dimensions of any kind."""

from __future__ import annotations

import itertools
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
from matplotlib.collections import LineCollection

from epidsl.results.datasets import ours
from epidsl.views.plots.style import COLOURS, label, plain, symbol
from epidsl.views.summary.parts import show

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DASHES = ("-", "--", ":", "-.")
_MOST_CURVES = 400


def time_axis(result: xr.Dataset) -> xr.DataArray:
    """Dates if the model has them."""
    date = ours(result, "date")
    return result[date if date in result.coords else ours(result, "time")]


def draw_curves(axes: Axes, x: xr.DataArray, array: xr.DataArray, **line: Any) -> Any:
    """One curve over `x` for each element of the array's other dimensions.

    A few get labels. Many get a colour scale, which is returned for `explain`.
    """
    others = [dim for dim in array.dims if dim not in x.dims and array.sizes[dim] > 1]
    values = array.transpose(*others, ..., *x.dims).values.reshape(-1, x.size)
    sizes = [array.sizes[dim] for dim in others]
    if len(others) <= 2 and all(
        n <= most for n, most in zip(sizes, (len(COLOURS), len(_DASHES)), strict=False)
    ):
        for at, curve in zip(itertools.product(*map(range, sizes)), values, strict=True):
            name = ", ".join(_member(array[dim], i) for dim, i in zip(others, at, strict=True))
            looks = dict(
                zip(
                    ("color", "linestyle"),
                    (s[i] for s, i in zip((COLOURS, _DASHES), at, strict=False)),
                    strict=False,
                )
            )
            axes.plot(x.values, curve, **{"label": name or None, **looks, **line})
        return None
    shown = np.unique(np.linspace(0, len(values) - 1, _MOST_CURVES).astype(int))
    axes.plot(x.values, values[0], linewidth=0)  # sets the axis's units
    along = np.broadcast_to(axes.convert_xunits(x.values), values[shown].shape)
    curves = LineCollection(list(np.stack([along, values[shown]], axis=-1)), linewidths=0.8)
    axes.add_collection(curves)
    axes.autoscale_view()
    first = array[others[0]]
    if (
        first.dtype.kind not in "iuf"
        or others[0] not in array.coords
        or others[0] in ("draw", "chain")
    ):
        curves.set(color=COLOURS[0], alpha=max(0.08, min(0.6, 12 / len(shown))))
        return None
    curves.set(
        array=np.repeat(first.values, len(values) // first.size)[shown],
        cmap="viridis",
        label=label(first),
    )
    return curves


def explain(figure: Figure, axes: list[Axes], scale: Any = None) -> None:
    """One legend for all the panels, and the colour bar of `draw_curves` if it made one."""
    if scale is not None:
        figure.colorbar(scale, ax=axes, label=scale.get_label(), shrink=0.8, aspect=30)
    entries = {str(line.get_label()): line for panel in axes for line in panel.get_lines()}
    entries = {text: line for text, line in entries.items() if not text.startswith("_")}
    if entries:
        longest = max(len(text) for text in entries)
        columns = max(
            1, min(len(entries), int(figure.bbox.width / figure.dpi * 13 / (longest + 6)))
        )
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=columns)


def draw_map(axes: Axes, array: xr.DataArray, **mesh: Any) -> Any:
    """A two-dimensional array in colour: the first dimension across, the second up."""
    ticks = []
    for dim, axis in zip(array.dims, (axes.xaxis, axes.yaxis), strict=True):
        values = array[dim].values
        if values.dtype.kind in "iuf":
            array = array.isel({dim: np.argsort(values)})
            ticks.append(np.sort(values))
        else:
            ticks.append(np.arange(len(values)))
            step = max(1, len(values) // 15)
            axis.set_ticks(ticks[-1][::step], [plain(text) for text in values[::step]])
        axis.set_label_text(label(array[dim]))
    looks = {"shading": "nearest", "rasterized": True, "cmap": mpl.colormaps["viridis"], **mesh}
    return axes.pcolormesh(*ticks, array.values.T, **looks)


def _member(coordinate: xr.DataArray, position: int) -> str:
    value = coordinate.values[position]
    return plain(value) if isinstance(value, str) else f"{symbol(coordinate.name)} = {show(value)}"
