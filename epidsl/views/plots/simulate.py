"""Trajectories: in one panel where their sizes are alike, else one panel for each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.errors import EpiError
from epidsl.results.datasets import ours
from epidsl.results.settings import suggestion
from epidsl.views.plots.curves import draw_curves, explain, time_axis
from epidsl.views.plots.places import atlas_of, chosen_rows, draw_maps, lattice_dims, layout
from epidsl.views.plots.style import figure, inside, label, panels, plain, symbol
from epidsl.views.reading import STATES, batch_dims, index_dims, with_role
from epidsl.views.summary.simulate import overall

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 20


def draw(
    result: xr.Dataset,
    names: Sequence[str] | None = None,
    log: bool = False,
    geojson: Any = None,
    time: Any = None,
) -> Figure:
    """With `geojson` or `time`, maps alone."""
    return with_maps(curves, result, names, log, geojson, time)


def with_maps(
    over_time: Callable[[xr.Dataset, list[str], bool, str], Figure],
    result: xr.Dataset,
    names: Sequence[str] | None,
    log: bool,
    geojson: Any,
    time: Any,
) -> Figure:
    """The plot that `over_time` draws, under the heat maps of any lattice."""
    shown, title = chosen_names(result, names), result.attrs.get("title", "")
    if not shown or not all(ours(result, "time") in result[name].coords for name in shown):
        raise EpiError("Only what changes over time can be plotted. Name a state, `let` or flow.")
    atlas = atlas_of(result, shown, names is not None, geojson, log)
    has_span = result.sizes.get(ours(result, "time"), 0) > 1
    if atlas is None:
        if time is None and not has_span and batch_dims(result):
            return _across_batch(result, shown, log, title)
        if time is not None or ours(result, "time") not in result.dims:
            raise EpiError("A single time is drawn as a map, which needs a lattice or `geojson`.")
        return over_time(result, shown, log, title)
    rows = chosen_rows(result, atlas, time)
    if geojson is not None or time is not None or not has_span:
        return draw_maps(result, atlas, rows, title)
    *_, width, height = layout(atlas, len(rows))
    with inside(None):
        below = over_time(result, shown, log, "").get_size_inches()
    whole = figure(max(width, below[0]), height + 0.8 * below[1], title)
    top, bottom = whole.subfigures(2, height_ratios=[height, 0.8 * below[1]], squeeze=False).flat
    with inside(top):
        draw_maps(result, atlas, rows, "")
    with inside(bottom):
        over_time(result, shown, log, "")
    return whole


def curves(result: xr.Dataset, names: list[str], log: bool, title: str) -> Figure:
    arrays, x = [result[name] for name in names], time_axis(result)
    if _share_a_panel(arrays, log):
        made, axes = panels(1, title)
        for array in arrays:
            axes[0].plot(x.values, array.values, label=label(array))
        axes[0].set_ylabel(_quantity(arrays))
        explain(made, axes)
    else:
        made, axes = panels(len(arrays), title, sharex=True)
        _in_panels(made, axes, x, arrays, bool(batch_dims(result)))
    finish_axes(axes, x, log)
    return made


def _across_batch(result: xr.Dataset, names: list[str], log: bool, title: str) -> Figure:
    """One time of a sweep, against its longest dimension."""
    x = result[max(batch_dims(result), key=result.sizes.__getitem__)]
    made, axes = panels(len(names), title, sharex=True)
    _in_panels(made, axes, x, [result[name] for name in names], is_batch=True)
    finish_axes(axes, x, log)
    return made


def finish_axes(axes: Sequence[Axes], x: xr.DataArray, log: bool) -> None:
    for panel in axes:
        if panel.xaxis.get_tick_params().get("labelbottom", True) and x.dtype.kind != "M":
            panel.set_xlabel(label(x))
        if log:
            panel.set_yscale("log")
        elif -1e-9 * abs(top := panel.dataLim.ymax) <= panel.dataLim.ymin < np.inf:
            panel.set_ylim(0, 1.05 * top or 1)


def _in_panels(
    made: Figure, axes: list[Axes], x: xr.DataArray, arrays: list[xr.DataArray], is_batch: bool
) -> None:
    """Few elements get a curve each. Those of a lattice or a batch, or very many, are added up."""
    kinds = {tuple(index_dims(array)) for array in arrays} - {()}
    scales = []
    for panel, array in zip(axes, arrays, strict=True):
        heading = label(array, 30 if len(arrays) > 1 else 60)
        elements = np.prod([array.sizes[dim] for dim in index_dims(array)])
        most = 1 if is_batch or lattice_dims(array) else 10 if len(kinds) > 1 else 200
        if elements > most:
            name, array = overall(array)
            heading += f" {name.split()[-1]}"
        elif elements > 10:
            heading += f", by {' and '.join(map(plain, index_dims(array)))}"
        # A lone curve must not take the colour that the legend gives to an element.
        alone = {"color": "#333333"} if kinds and array.ndim == 1 and not is_batch else {}
        scales.append(draw_curves(panel, x, array, **alone))
        if 10 < elements <= most and scales[-1] is None:
            for lines in panel.collections:  # the few large places must stand out
                lines.set_alpha(0.5)
        panel.set_title(heading)
        if len(kinds) > 1 and not is_batch and panel.get_legend_handles_labels()[0]:
            panel.legend(fontsize="small")
    if is_batch or len(kinds) <= 1:
        explain(made, axes, next(filter(None, scales), None))


def chosen_names(result: xr.Dataset, names: Sequence[str] | None) -> list[str]:
    """Those asked for; else the states, or all that was kept."""
    known = [str(name) for name, x in result.data_vars.items() if x.dtype.kind == "f"]
    if names is None:
        usual = with_role(result, *STATES, "reproduction") or with_role(
            result, "let", "flow", "move"
        )
        return (usual or known)[:_MOST_PANELS]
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
