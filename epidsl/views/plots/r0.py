"""R0 as bars for its cycles, as curves along a sweep, or as a map with the line where it is 1."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import TwoSlopeNorm

from epidsl.results.datasets import ours
from epidsl.views.plots.curves import draw_curves, draw_map, explain
from epidsl.views.plots.style import COLOURS, figure, label, panels, plain
from epidsl.views.reading import batch_dims
from epidsl.views.summary.parts import show

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

R0 = "$R_0$"
UNITY: dict[str, Any] = {"color": "0.35", "linewidth": 0.8, "linestyle": ":"}

_MOST_BARS = 20
_MOST_CYCLES = 5
_FEWEST_IN_MAP = 8


def draw(result: xr.Dataset) -> Figure:
    title, overall = result.attrs.get("title", ""), result[ours(result, "R0")]
    by_cycle = result.get(ours(result, "R0_cycle"))
    if batch_dims(result):
        return draw_batch(result, overall, R0, unity=True, parts=by_cycle)
    names, numbers = ["all"], overall.values[None]
    if by_cycle is not None and by_cycle.ndim and by_cycle.size:
        order = np.argsort(-by_cycle.values, kind="stable")[:_MOST_BARS]
        names, numbers = list(by_cycle[by_cycle.dims[0]].values[order]), by_cycle.values[order]
    made = figure(6.0, 1.0 + 0.35 * len(names), title)
    axes = made.subplots()
    _bars(axes, names, numbers, R0, unity=True)
    axes.set_ylabel("cycle")
    return made


def draw_batch(
    result: xr.Dataset,
    array: xr.DataArray,
    name: str,
    unity: bool = False,
    parts: xr.DataArray | None = None,
) -> Figure:
    """One number for each member. With `unity`, 1 is marked. `parts` has one more dimension."""
    made, (axes,) = panels(1, result.attrs.get("title", ""))
    dims = [dim for dim in batch_dims(result) if result.sizes[dim] > 1] or batch_dims(result)[:1]
    array = array.squeeze([dim for dim in batch_dims(result) if dim not in dims])
    swept = [dim for dim in dims if _is_swept(result, dim)]
    if len(swept) == len(dims) == 2 and min(array.shape) >= _FEWEST_IN_MAP:
        _map(made, axes, array, name, unity)
    elif swept:
        along = max(swept, key=lambda dim: result.sizes[dim])
        array = array.sortby(along)
        dot: dict[str, Any] = {"marker": "o"} if result.sizes[along] < 4 else {}
        if len(dims) == 1 and parts is not None and 1 < parts.size / array.size <= _MOST_CYCLES:
            axes.plot(array[along], array, color="0.8", linewidth=5, label=name, **dot)
            scale = draw_curves(axes, array[along], parts.sortby(along))
        else:
            scale = draw_curves(axes, array[along], array, **dot)
        if unity:
            axes.axhline(1, **UNITY)
        axes.set(xlabel=label(array[along]), ylabel=name)
        explain(made, [axes], scale)
    elif len(dims) == 1 and array.size <= _MOST_BARS:
        _bars(axes, list(array[dims[0]].values), array.values, name, unity)
    else:
        numbers = array.values[np.isfinite(array.values)]
        axes.hist(numbers, bins=min(50, max(5, int(numbers.size**0.5))), color=COLOURS[0])
        if unity:
            axes.axvline(1, **UNITY)
        axes.margins(x=0.03)
        axes.set(xlabel=name, ylabel="members")
    return made


def _is_swept(result: xr.Dataset, dim: str) -> bool:
    is_numbered = dim in result.coords and result[dim].dtype.kind in "iuf"
    return is_numbered and dim not in ("draw", "chain", "sample")


def _bars(axes: Axes, names: list, numbers: np.ndarray, name: str, unity: bool) -> None:
    colours = [COLOURS[bool(unity and number > 1)] for number in numbers]
    bars = axes.barh(range(len(names)), np.nan_to_num(numbers), height=0.6, color=colours)
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 1}
    axes.bar_label(bars, [show(x) for x in numbers], padding=4, bbox=backing)
    axes.set_yticks(range(len(names)), [plain(show(x)) for x in names])
    if unity:
        axes.axvline(1, **UNITY)
    axes.margins(x=0.15)
    axes.set(xlabel=name, ylim=(len(names) - 0.4, -0.6))


def _map(made: Figure, axes: Axes, array: xr.DataArray, name: str, unity: bool) -> None:
    array, numbers = array.sortby(list(array.dims)), array.values[np.isfinite(array.values)]
    looks = {}
    if crosses := unity and numbers.size and numbers.min() < 1 < numbers.max():
        looks = {"cmap": "RdBu_r", "norm": TwoSlopeNorm(1, numbers.min(), numbers.max())}
    bar = made.colorbar(draw_map(axes, array, **looks), ax=axes, label=name)
    if crosses:
        grid = (array[dim].values for dim in array.dims)
        line = axes.contour(*grid, array.values.T, [1], colors="black", linewidths=1)
        axes.clabel(line, fmt=lambda _: f"{name} = 1")
        bar.add_lines(line)
