"""Equilibria as points, as branches along a sweep, or as a map of regimes."""

from __future__ import annotations

import textwrap
from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import ListedColormap, to_rgb
from matplotlib.patches import Patch

from epidsl.errors import EpiError
from epidsl.results.datasets import ours
from epidsl.views.plots.branches import branches
from epidsl.views.plots.curves import draw_map, explain
from epidsl.views.plots.style import COLOURS, figure, label, panels, plain, symbol
from epidsl.views.reading import batch_dims, index_dims, with_role
from epidsl.views.summary.nash import each_equilibrium, infected
from epidsl.views.summary.parts import elements, show

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CURVES = 6
_MOST_PANELS = 9
_MOST_REGIMES = 15
_TITLES = {True: "convergent stable", False: "not convergent stable"}


def draw(result: xr.Dataset) -> Figure:
    result = result.squeeze([dim for dim in batch_dims(result) if result.sizes[dim] == 1])
    dims = sorted(
        batch_dims(result),
        key=lambda dim: result.sizes[dim] <= _MOST_CURVES or not is_sweep(result, dim),
    )
    if not with_role(result, "strategy"):
        raise EpiError("This part of the result has no strategy to plot.")
    if not dims:
        return _points(result)
    if {"draw", "chain"} & set(dims) or (len(dims) == 1 and dims[0] not in result.coords):
        return _histograms(result)
    if len(dims) > 2:
        raise EpiError(
            f"A plot shows at most two swept values, and this has {', '.join(dims)}. Pick one level "
            f"of the others first, as in result.isel({dims[-1]}=0)."
        )
    if len(dims) == 1 or result.sizes[dims[1]] <= _MOST_CURVES:
        return _curves(result, *dims)
    return _maps(result, batch_dims(result))


def is_sweep(result: xr.Dataset, dim: str) -> bool:
    return dim in result.coords and result[dim].dtype.kind in "iuf"


def _quantities(result: xr.Dataset) -> list[xr.DataArray]:
    """Each element of each strategy."""
    found = []
    for name in with_role(result, "strategy"):
        array, dims = result[name], index_dims(result[name])
        for at in np.ndindex(*(array.sizes[dim] for dim in dims)):
            element = array.isel(dict(zip(dims, at, strict=True)))
            subscripts = ", ".join(show(element[dim].values) for dim in dims)
            found.append(element.rename(f"{name}[{subscripts}]") if dims else element)
    return [found[at] for at in np.unique(np.linspace(0, len(found) - 1, _MOST_PANELS).astype(int))]


def _outcomes(result: xr.Dataset) -> list[xr.DataArray]:
    """One measure of the epidemic, or for an optimum the welfare."""
    name = ours(result, "R0" if result.attrs["analysis"] == "nash" else "welfare")
    if (
        name in result
        and np.isfinite(result[name]).any()
        and result[name].std() > 1e-9 * abs(result[name]).max()
    ):
        return [result[name]]
    return [total] if (total := infected(result)) is not None else []


def _stability(result: xr.Dataset) -> Any:
    return result.get(ours(result, "convergent_stable"), True)


def _dot(colour: str, stable: bool) -> dict[str, Any]:
    face = colour if stable else "white"
    return {"marker": "o", "color": colour, "markerfacecolor": face, "clip_on": False, "zorder": 3}


def _points(result: xr.Dataset) -> Figure:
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
            x, stable = np.arange(len(values)) + number * (not is_indexed), bool(_stability(one))
            looks = _dot(COLOURS[number * is_indexed % len(COLOURS)], stable)
            text = f"{title}, {_TITLES[stable]}" if is_indexed else _TITLES[stable]
            panel.plot(
                x,
                values,
                linestyle=("-" if stable else "--") if is_indexed else "",
                linewidth=1,
                label=text if is_nash else None,
                **looks,
            )
            _mark_infinite(panel, x, np.array(values), looks["color"])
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
        _mark_herd(panel, result, name)
    explain(made, axes)
    return made


def _plane(result: xr.Dataset, found: dict[str, xr.Dataset], names: list[str]) -> Figure:
    made = figure(4.6, 4.2, result.attrs.get("title", ""))
    panel = made.subplots()
    for one in found.values():
        stable, place = bool(_stability(one)), [float(one[name]) for name in names]
        text = _TITLES[stable] if result.attrs["analysis"] == "nash" else "optimum"
        panel.plot(*place, linestyle="", markersize=8, label=text, **_dot(COLOURS[0], stable))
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


def _curves(result: xr.Dataset, dim: str, family: str | None = None) -> Figure:
    import xarray as xr

    is_numeric, rank = is_sweep(result, dim), ours(result, "equilibrium")
    result = result.sortby(dim) if is_numeric else result
    x = result[dim].values if is_numeric else np.arange(result.sizes[dim])
    arrays = _quantities(result) + _outcomes(result)
    made, axes = panels(len(arrays), result.attrs.get("title", ""), sharex=True)
    whole = xr.broadcast(*arrays, xr.DataArray(_stability(result)))
    for number in range(result.sizes[family] if family else 1):
        some = [x.isel({family: number}) if family else x for x in whole]
        *values, stable = (
            a.transpose(dim, ...).values.reshape(len(x), a.sizes.get(rank, 1)) for a in some
        )
        colour = COLOURS[number % len(COLOURS)]
        for branch in branches(np.stack(values, axis=2), stable.astype(bool)):
            steps, ranks = np.array(branch.places).T
            looks: dict[str, Any] = {"color": colour, "linestyle": "-" if branch.stable else "--"}
            if not is_numeric or len(steps) == 1:
                looks = {
                    "linestyle": "",
                    "markersize": 3 if is_numeric else 6,
                    **_dot(colour, branch.stable),
                }
            for panel, array in zip(axes, values, strict=True):
                panel.plot(x[steps], array[steps, ranks], **looks)
                _mark_infinite(panel, x[steps], array[steps, ranks], colour)
            if result.attrs["analysis"] == "nash" and (len(steps) > 1 or not is_numeric):
                axes[0].plot(
                    [],
                    [],
                    **looks | ({"color": "black"} if family else {}),
                    label=_TITLES[branch.stable],
                )
        if family:
            level = result[family].values[number]
            text = plain(level) if isinstance(level, str) else f"{symbol(family)} = {show(level)}"
            axes[0].plot([], [], color=colour, label=text)
    for panel, array in zip(axes, arrays, strict=True):
        panel.set(title=label(array), xlabel=label(result[dim]))
        if not is_numeric:
            panel.set_xticks(
                x, [plain(text) for text in result[dim].values], rotation=20, ha="right"
            )
            panel.margins(x=0.15)
        if not family:
            _mark_herd(panel, result, str(array.name), x)
            if (until := ours(result, f"{array.name}_until")) in result and result[
                until
            ].notnull().any():
                low, high, at = (
                    a.values.ravel()
                    for a in xr.broadcast(array, result[until], xr.DataArray(x, dims=dim))
                )
                panel.vlines(at, low, high, COLOURS[0], linewidth=4, alpha=0.4, clip_on=False)
        if array.name == ours(result, "R0"):
            panel.axhline(1, color="0.6", linewidth=0.8, zorder=0)
    explain(made, axes)
    return made


def _mark_infinite(panel: Axes, x: Any, values: Any, colour: str) -> None:
    if (endless := np.isposinf(values)).any():
        panel.plot(
            x[endless],
            np.ones(endless.sum()),
            "^",
            color=colour,
            markersize=4,
            clip_on=False,
            transform=panel.get_xaxis_transform(),
            label="without bound",
        )


def _mark_herd(panel: Axes, result: xr.Dataset, name: str, x: Any = None) -> None:
    if (own := ours(result, f"{name}_herd")) in result and np.isfinite(result[own]).any():
        x = panel.get_xlim() if x is None else x
        levels = np.broadcast_to(result[own].values, len(x))
        panel.plot(x, levels, ":", color="0.35", linewidth=1.1, label="herd immunity")


def _maps(result: xr.Dataset, dims: list[str]) -> Figure:
    rank, regime = ours(result, "equilibrium"), ours(result, "regime")
    has_regimes = regime in result
    arrays = _quantities(result)[:3] + ([] if has_regimes else _outcomes(result))
    if has_regimes and result.sizes.get(rank, 1) != 1:
        arrays = []
    made, axes = panels(has_regimes + len(arrays), result.attrs.get("title", ""))
    if has_regimes:
        _regime_map(made, axes[0], result[regime].transpose(*dims), beside=not arrays)
    for panel, array in zip(axes[has_regimes:], arrays, strict=True):
        array = array.isel({rank: 0}, missing_dims="ignore").transpose(*dims)
        made.colorbar(draw_map(panel, array.where(np.isfinite(array))), ax=panel)
        panel.set_title(label(array))
    return made


def _regime_map(made: Figure, panel: Axes, regimes: xr.DataArray, beside: bool) -> None:
    counts = Counter(regimes.values.ravel().tolist())
    common = sorted(
        (text for text, _ in counts.most_common(_MOST_REGIMES)), key=lambda x: (x.count("("), x)
    )
    numbers = {text: number for number, text in enumerate(common)}
    codes = np.array([numbers.get(text, len(common)) for text in regimes.values.flat])
    hues = [np.array(to_rgb(colour)) for colour in COLOURS if colour != "#000000"]
    shades = [
        1 - (1 - hues[n % len(hues)]) * (0.8 if n < len(hues) else 0.35) for n in range(len(common))
    ]
    colours = ListedColormap([*map(tuple, shades), (0.93, 0.93, 0.93)])
    draw_map(
        panel,
        regimes.copy(data=codes.reshape(regimes.shape)),
        cmap=colours,
        vmin=-0.5,
        vmax=len(common) + 0.5,
    )
    texts = [*common, *["others"] * (len(counts) > len(common))]
    patches = [
        Patch(color=colours(n), label=plain(textwrap.fill(text, 40)))
        for n, text in enumerate(texts)
    ]
    panel.set_title("Nash equilibria")
    if beside:
        panel.legend(handles=patches, loc="center left", bbox_to_anchor=(1.02, 0.5))
    else:
        made.legend(handles=patches, loc="outside lower center", ncols=min(len(patches), 5))


def _histograms(result: xr.Dataset) -> Figure:
    arrays = _quantities(result) + _outcomes(result)
    made, axes = panels(len(arrays), result.attrs.get("title", ""))
    for panel, array in zip(axes, arrays, strict=True):
        values = array.where(_stability(result)).values.ravel()
        values = values[np.isfinite(values)]
        low, high = (values.min(), values.max()) if values.size else (0.0, 1.0)
        pad = 0.5 * (high - low <= 1e-9 * abs(high)) * (abs(high) or 1)
        panel.hist(values, bins=30, range=(low - pad, high + pad), color=COLOURS[0])
        panel.set(xlabel=label(array), ylabel="members")
    return made
