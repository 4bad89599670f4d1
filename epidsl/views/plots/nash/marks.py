"""What the plots of equilibria show, and the marks that they share."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from epidsl.results.datasets import ours
from epidsl.views.reading import index_dims, with_role
from epidsl.views.summary.nash import infected
from epidsl.views.summary.parts import show

_MOST_PANELS = 9

TITLES = {True: "convergent stable", False: "not convergent stable"}


def is_sweep(result: xr.Dataset, dim: str) -> bool:
    return dim in result.coords and result[dim].dtype.kind in "iuf"


def quantities(result: xr.Dataset) -> list[xr.DataArray]:
    """Each element of each strategy."""
    found = []
    for name in with_role(result, "strategy"):
        array, dims = result[name], index_dims(result[name])
        for at in np.ndindex(*(array.sizes[dim] for dim in dims)):
            element = array.isel(dict(zip(dims, at, strict=True)))
            subscripts = ", ".join(show(element[dim].values) for dim in dims)
            found.append(element.rename(f"{name}[{subscripts}]") if dims else element)
    return [found[at] for at in np.unique(np.linspace(0, len(found) - 1, _MOST_PANELS).astype(int))]


def outcomes(result: xr.Dataset) -> list[xr.DataArray]:
    """One measure of the epidemic, or for an optimum the welfare."""
    name = ours(result, "R0" if result.attrs["analysis"] == "nash" else "welfare")
    if (
        name in result
        and np.isfinite(result[name]).any()
        and result[name].std() > 1e-9 * abs(result[name]).max()
    ):
        return [result[name]]
    return [total] if (total := infected(result)) is not None else []


def stability(result: xr.Dataset) -> Any:
    return result.get(ours(result, "convergent_stable"), True)


def dot(colour: str, stable: bool) -> dict[str, Any]:
    face = colour if stable else "white"
    return {"marker": "o", "color": colour, "markerfacecolor": face, "clip_on": False, "zorder": 3}


def mark_infinite(panel: Axes, x: Any, values: Any, colour: str) -> None:
    if (endless := np.isposinf(values)).any():
        panel.plot(
            x[endless],
            np.full(endless.sum(), 0.985),
            "^",
            color=colour,
            markersize=4,
            clip_on=False,
            transform=panel.get_xaxis_transform(),
            label="without bound",
        )


def mark_herd(panel: Axes, result: xr.Dataset, name: str, x: Any = None) -> None:
    if (own := ours(result, f"{name}_herd")) in result and np.isfinite(result[own]).any():
        x = panel.get_xlim() if x is None else x
        levels = np.broadcast_to(result[own].values, len(x))
        marker = "_" if np.isnan(levels).any() and len(x) < 20 else ""  # a lone point draws no line
        panel.plot(
            x, levels, ":", marker=marker, color="0.35", linewidth=1.1, label="herd immunity"
        )
