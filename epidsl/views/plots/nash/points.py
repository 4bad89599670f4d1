"""The equilibria of one member as points, and those of many draws as histograms."""

from __future__ import annotations

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from epidsl.results.datasets import ours
from epidsl.views.plots.curves import explain
from epidsl.views.plots.nash.marks import (
    TITLES,
    dot,
    mark_herd,
    mark_infinite,
    outcomes,
    quantities,
    stability,
)
from epidsl.views.plots.style import COLOURS, figure, label, panels, plain
from epidsl.views.reading import index_dims, with_role
from epidsl.views.summary.nash import each_equilibrium
from epidsl.views.summary.parts import elements


def draw_points(result: xr.Dataset) -> Figure:
    is_nash = result.attrs["analysis"] == "nash"
    found = each_equilibrium(result) if is_nash else {"optimum": result}
    names = with_role(result, "strategy")
    is_plane = len(names) == 2 and not any(index_dims(result[name]) for name in names)
    if is_plane and found and not any(np.isinf(result[name]).any() for name in names):
        return _plane(result, found, names)
    made, axes = panels(len(names), result.attrs.get("title", ""))
    for name, panel in zip(names, axes, strict=True):
        is_indexed = bool(index_dims(result[name]))
        for number, (title, one) in enumerate(found.items()):
            ticks, values = zip(*elements(one[name]), strict=True)
            x, stable = np.arange(len(values)) + number * (not is_indexed), bool(stability(one))
            looks = dot(COLOURS[number * is_indexed % len(COLOURS)], stable)
            text = f"{title}, {TITLES[stable]}" if is_indexed else TITLES[stable]
            panel.plot(
                x,
                values,
                linestyle=("-" if stable else "--") if is_indexed else "",
                linewidth=1,
                label=text if is_nash else None,
                **looks,
            )
            mark_infinite(panel, x, np.array(values), looks["color"])
            if (until := ours(result, f"{name}_until")) in one:
                panel.vlines(
                    x, values, one[until].values.ravel(), looks["color"], linewidth=4, alpha=0.4
                )
        texts = [t[len(name) + 1 : -1] for t in ticks] if is_indexed and found else list(found)
        step = max(1, len(texts) // 10)
        panel.set_xticks(range(0, len(texts), step), [plain(text) for text in texts[::step]])
        panel.set(xlim=(-0.5, max(len(texts), 1) - 0.5), title=label(result[name]))
        panel.update_datalim([(0, 0)])
        panel.autoscale_view(scalex=False)
        mark_herd(panel, result, name)
    explain(made, axes)
    return made


def _plane(result: xr.Dataset, found: dict[str, xr.Dataset], names: list[str]) -> Figure:
    made = figure(4.6, 4.2, result.attrs.get("title", ""))
    panel = made.subplots()
    for one in found.values():
        stable, place = bool(stability(one)), [float(one[name]) for name in names]
        text = TITLES[stable] if result.attrs["analysis"] == "nash" else "optimum"
        panel.plot(*place, linestyle="", markersize=8, label=text, **dot(COLOURS[0], stable))
        panel.annotate(
            f"({place[0]:.3g}, {place[1]:.3g})",
            (place[0], place[1]),
            (6, 6),
            textcoords="offset points",
        )
        if one.get(ours(one, "indifferent"), False):
            ends = [
                [at, float(one[ours(one, f"{n}_until")])]
                for at, n in zip(place, names, strict=True)
            ]
            panel.plot(
                *ends, ":o", color=COLOURS[0], markerfacecolor="white", label="ends of a continuum"
            )
    panel.update_datalim([(0, 0)])
    panel.margins(0.08)
    panel.set(xlabel=label(result[names[0]]), ylabel=label(result[names[1]]))
    explain(made, [panel])
    return made


def draw_histograms(result: xr.Dataset) -> Figure:
    arrays = quantities(result) + outcomes(result)
    made, axes = panels(len(arrays), result.attrs.get("title", ""))
    for panel, array in zip(axes, arrays, strict=True):
        values = array.where(stability(result)).values.ravel()
        values = values[np.isfinite(values)]
        low, high = (values.min(), values.max()) if values.size else (0.0, 1.0)
        pad = 0.5 * (high - low <= 1e-9 * abs(high)) * (abs(high) or 1)
        panel.hist(values, bins=30, range=(low - pad, high + pad), color=COLOURS[0])
        panel.set(xlabel=label(array), ylabel="members")
    return made
