"""The optimal controls, and the epidemic with and without them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.results.datasets import ours
from epidsl.views.plots.curves import draw_curves, explain, time_axis
from epidsl.views.plots.simulate import chosen_names
from epidsl.views.plots.style import COLOURS, label, panels
from epidsl.views.reading import batch_dims, index_dims, with_role
from epidsl.views.summary.control import outcome_names
from epidsl.views.summary.simulate import overall

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_CONTROLS = 6
_WITHOUT: dict[str, Any] = {"color": COLOURS[-1], "linestyle": "--", "linewidth": 1.2}


def draw(result: xr.Dataset, names: Sequence[str] | None = None, log: bool = False) -> Figure:
    """`names` are the outcomes to show after the controls, and `log` gives them a log scale."""
    controls = with_role(result, "control")[:_MOST_CONTROLS]
    if names is None:
        names = outcome_names(result)[: 3 if len(controls) in (1, 3) else 4]
    outcomes = [name for name in chosen_names(result, names) if name not in controls]
    x, is_batch = time_axis(result), bool(batch_dims(result))
    figure, axes = panels(len(controls) + len(outcomes), _title(result), sharex=True)
    scale = None
    for panel, name in zip(axes, controls + outcomes, strict=True):
        array, heading = result[name], label(result[name], 32)
        if index_dims(array) and (is_batch or name in outcomes):
            summed, array = overall(array)
            heading += f" {summed.split()[-1]}"
        looks: dict[str, Any] = {}
        if not is_batch and array.ndim == 1:
            looks = {"color": "black", "label": None if name in controls else "with control"}
        scale = draw_curves(panel, x, array, **looks) or scale
        if name in outcomes:
            _draw_uncontrolled(panel, result, name)
            _draw_limits(panel, result, name)
        panel.set_title(heading)
        if panel.xaxis.get_tick_params().get("labelbottom", True) and x.dtype.kind != "M":
            panel.set_xlabel(label(x))
        if log and name in outcomes:
            panel.set_yscale("log")
        elif panel.dataLim.ymin >= -1e-9 * abs(panel.dataLim.ymax):
            top = 1.05 * panel.dataLim.ymax or 1
            panel.set_ylim(-0.02 * top, top)
    explain(figure, axes, scale)
    return figure


def _title(result: xr.Dataset) -> str:
    title, objective = result.attrs.get("title", ""), result[ours(result, "objective")]
    doubtful = int((~result[ours(result, "converged")].astype(bool) & objective.notnull()).sum())
    if not doubtful:
        return title
    which = f" for {doubtful} of {objective.size} members" if objective.size > 1 else ""
    return f"{title} (not converged{which}: may not be optimal)".strip()


def _draw_uncontrolled(panel: Axes, result: xr.Dataset, name: str) -> None:
    """In a batch, only if it is the same for all members."""
    if (other := ours(result, f"uncontrolled_{name}")) not in result:
        return
    curves = overall(result[name].copy(data=result[other].values))[1].values
    curves = curves.reshape(-1, curves.shape[-1])
    curves = curves[np.isfinite(curves).all(axis=1)]
    if len(curves) and np.allclose(curves, curves[0], rtol=1e-5, atol=1e-7 * np.abs(curves).max()):
        panel.plot(time_axis(result).values, curves[0], label="without control", **_WITHOUT)


def _draw_limits(panel: Axes, result: xr.Dataset, name: str) -> None:
    """The levels of constraints such as `I <= beds`."""
    if (level := ours(result, "level")) not in result or index_dims(result[name]):
        return
    texts = result[ours(result, "constraint")].values
    for text, values in zip(texts, result[level].values.reshape(-1, len(texts)).T, strict=True):
        left = str(text).replace("≤", "<").replace("≥", ">").replace(">", "<").partition("<")[0]
        near = values[np.abs(values) <= 2 * abs(panel.dataLim.ymax)]
        for value in np.unique(near)[:10] if left.strip() == name else ():
            panel.axhline(value, color=COLOURS[1], linestyle=":", linewidth=1.2, label="limit")
