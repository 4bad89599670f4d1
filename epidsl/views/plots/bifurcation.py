"""The bifurcation diagram: stable branches solid, unstable ones dashed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.errors import EpiError
from epidsl.results.datasets import ours
from epidsl.views.plots.curves import explain
from epidsl.views.plots.simulate import chosen_names
from epidsl.views.plots.style import COLOURS, label, panels, plain, symbol
from epidsl.views.reading import batch_dims, with_role
from epidsl.views.summary.bifurcation import runs
from epidsl.views.summary.parts import members, show
from epidsl.views.summary.simulate import overall

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = {"transcritical": "s", "fold": "o", "hopf": "D", "pitchfork": "^", "flip": "v"}
_MOST_PANELS = 9


def draw(result: xr.Dataset, x: str | None = None, y: str | Sequence[str] | None = None) -> Figure:
    """`x` is the parameter, or another name such as `R0`. `y` is the infected, or any names."""
    across = result.attrs["varied"] if x is None else _known(result, x)
    usual = with_role(result, "infected") or chosen_names(result, None)
    asked = [y] if isinstance(y, str) else y
    names = usual[:_MOST_PANELS] if asked is None else [_known(result, name) for name in asked]
    dims = batch_dims(result)
    each = list(members(result, 7)) if dims else [([], result)]
    figure, axes = panels(len(names), result.attrs.get("title", ""), sharex=True)
    for panel, name in zip(axes, names, strict=True):
        for colour, (at, member) in zip(COLOURS, each, strict=False):
            _draw_member(panel, member, across, name, colour if dims else None)
            if dims:
                parts = (_coordinate(dim, value) for dim, value in zip(dims, at, strict=True))
                panel.plot([], [], color=colour, label=", ".join(parts))
        text = label(result[name], 30 if len(names) > 1 else 50)
        (panel.set_title if len(names) > 1 else panel.set_ylabel)(text)
        if panel.xaxis.get_tick_params().get("labelbottom", True):
            panel.set_xlabel(label(result[across], 50 if len(names) < 3 else 30))
        if x is None and 0 < 1000 * result.attrs["low"] <= result.attrs["high"]:
            panel.set_xscale("log")
    axes[-1].plot([], [], color="black" if dims else COLOURS[0], label="stable")
    axes[-1].plot([], [], "--", color="black" if dims else COLOURS[1], label="unstable")
    kinds = result[ours(result, "critical_kind")].values
    for kind, marker in _MARKERS.items():
        if (kinds == kind).any():
            axes[-1].plot([], [], marker, color="black", markerfacecolor="white", label=kind)
    explain(figure, axes)
    return figure


def _known(result: xr.Dataset, name: str) -> str:
    if name == "R0" and ours(result, name) in result:
        name = name if name in result else ours(result, name)
    (name,) = chosen_names(result, [name])
    if ours(result, "point") not in result[name].dims or result[name].isnull().all():
        raise EpiError(f"`{name}` has no value along these branches, so it cannot be an axis.")
    return name


def _coordinate(dim: str, value: object) -> str:
    return plain(value) if isinstance(value, str) else f"{symbol(dim)} = {show(value)}"


def _draw_member(axes: Axes, result: xr.Dataset, across: str, up: str, colour: str | None) -> None:
    x, y = (overall(result[name])[1].values for name in (across, up))
    keys = ("branch", "stable", "growth_rate", "critical_kind", "critical_value", "critical_point")
    branch, stable, growth, kinds, levels, points = (result[ours(result, k)].values for k in keys)
    for number in np.unique(branch[branch >= 0]):
        on = branch == number
        for holds, part in runs(stable[on], growth[on]):
            looks: dict[str, Any] = {"color": colour or COLOURS[not holds], "zorder": 2 + holds}
            axes.plot(x[on][part], y[on][part], "-" if holds else "--", **looks)
    varied = result[result.attrs["varied"]].values
    for kind, level, point in zip(kinds, levels, points, strict=True):
        # A selection of points moves them, and then the position means nothing.
        if kind and point < len(x) and varied[int(point)] == level:
            looks = {"color": "black", "markerfacecolor": "white", "markersize": 5, "zorder": 4}
            axes.plot(x[int(point)], y[int(point)], _MARKERS[kind], **looks)
