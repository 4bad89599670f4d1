"""Equilibria: their compartments side by side, against one swept parameter, or as a map over two."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
import numpy as np
from matplotlib.ticker import MaxNLocator

from epidsl.results.datasets import ours
from epidsl.views.plots.curves import draw_map, explain
from epidsl.views.plots.simulate import chosen_names
from epidsl.views.plots.style import COLOURS, label, panels, plain, symbol
from epidsl.views.reading import batch_dims, with_role
from epidsl.views.summary.equilibria import kinds_of
from epidsl.views.summary.simulate import overall

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_MOST_PANELS = 6


def draw(result: xr.Dataset, names: Sequence[str] | None = None) -> Figure:
    dim = ours(result, "equilibrium")
    if dim not in result.dims:
        result = result.expand_dims(dim)
    result = result.squeeze([d for d in batch_dims(result) if result.sizes[d] == 1])
    dims, title = batch_dims(result), result.attrs.get("title", "")
    if not result[ours(result, "growth_rate")].notnull().any():
        figure, (axes,) = panels(1, title)
        axes.text(0.5, 0.5, "No equilibrium", ha="center", va="center")
        axes.set_axis_off()
        return figure
    if not dims:
        return _side_by_side(result, dim, chosen_names(result, names))
    usual = with_role(result, "infected") or chosen_names(result, None)
    chosen = usual[:_MOST_PANELS] if names is None else chosen_names(result, names)
    if len(dims) == 2:
        return _maps(result, dim, chosen[: 3 if names is None else None])
    return _along(result, dim, chosen)


def _side_by_side(result: xr.Dataset, dim: str, names: list[str]) -> Figure:
    result = result.isel({dim: result[ours(result, "growth_rate")].notnull().values})
    stable, kinds = result[ours(result, "stable")].values, kinds_of(result)
    shown = np.sort(np.argsort(~stable, kind="stable")[: len(COLOURS)])
    values = np.array([overall(result[name])[1].values[shown] for name in names], dtype=float)
    values[~np.isfinite(values)] = np.nan
    figure, (axes,) = panels(1, result.attrs.get("title", ""))
    for column, number in enumerate(shown):
        offset = 0.6 * ((column + 0.5) / len(shown) - 0.5)
        axes.plot(
            np.arange(len(names)) + offset,
            values[:, column],
            "o",
            color=COLOURS[column],
            markerfacecolor=COLOURS[column] if stable[number] else "white",
            label=f"{kinds[number]}, {'stable' if stable[number] else 'unstable'}",
            clip_on=False,
        )
    sizes = np.abs(values[np.abs(values) > 0])
    if sizes.size and sizes.max() > 100 * sizes.min():
        axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(sizes.min())), linscale=0.7)
    if not (values < 0).any():
        axes.set_ylim(0, axes.get_ylim()[1] * (2 if axes.get_yscale() == "symlog" else 1))
    axes.set_xticks(range(len(names)), [symbol(name) for name in names])
    axes.set_xticks(np.arange(len(names) - 1) + 0.5, minor=True)
    axes.tick_params(axis="x", which="both", length=0, pad=8)
    axes.grid(axis="x", which="minor", color="0.9")
    axes.set(xlim=(-0.5, len(names) - 0.5), ylabel="value at equilibrium")
    explain(figure, [axes])
    return figure


def _along(result: xr.Dataset, dim: str, names: list[str]) -> Figure:
    """Points, not curves: nothing says which equilibrium of one member continues which of the next."""
    stable, x = result[ours(result, "stable")], result[batch_dims(result)[0]]
    is_numeric = x.dtype.kind in "iuf"
    places = x if is_numeric else x.copy(data=np.arange(x.size))
    figure, axes = panels(len(names), result.attrs.get("title", ""), sharex=True)
    for panel, name in zip(axes, names, strict=True):
        array = overall(result[name])[1].transpose(*stable.dims)
        across = places.variable.set_dims(dict(stable.sizes)).transpose(*stable.dims).values
        for chosen, text, colour, face in (
            (~stable.values, "unstable", COLOURS[1], "white"),
            (stable.values, "stable", COLOURS[0], COLOURS[0]),
        ):
            looks: dict[str, Any] = {
                "color": colour,
                "markerfacecolor": face,
                "markersize": 6 if x.size < 15 else 3,
            }
            panel.plot(across[chosen], array.values[chosen], "o", label=text, **looks)
        panel.set_title(label(result[name], 30))
        panel.margins(x=0.03 if is_numeric else 0.2)
        if not is_numeric:
            panel.set_xticks(range(x.size), map(plain, x.values), rotation=20, ha="right")
        if panel.xaxis.get_tick_params().get("labelbottom", True):
            panel.set_xlabel(label(x))
    explain(figure, axes)
    return figure


def _maps(result: xr.Dataset, dim: str, names: list[str]) -> Figure:
    stable, count = result[ours(result, "stable")], result[ours(result, "count")]
    figure, axes = panels(len(names) + 1, result.attrs.get("title", ""))
    least, most = int(count.min()), int(count.max())
    shades = mpl.colormaps["cividis"].resampled(most - least + 1)
    mesh = draw_map(axes[0], count, cmap=shades, vmin=least - 0.5, vmax=most + 0.5)
    figure.colorbar(mesh, ax=axes[0], ticks=MaxNLocator(integer=True, min_n_ticks=1))
    axes[0].set_title("number of equilibria")
    last = (stable * stable.cumsum(dim)).argmax(dim)
    for panel, name in zip(axes[1:], names, strict=True):
        array = overall(result[name])[1].isel({dim: last}).where(stable.any(dim))
        figure.colorbar(draw_map(panel, array.transpose(*count.dims)), ax=panel)
        panel.set_title(f"{symbol(name)} at the last stable one")
    for panel in axes:
        panel.set(xlabel=symbol(count.dims[0]), ylabel=symbol(count.dims[1]))
    return figure
