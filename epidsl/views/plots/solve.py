"""The plots of all a model's analyses, one above another."""

from __future__ import annotations

from typing import TYPE_CHECKING

from epidsl.errors import EpiError
from epidsl.views.plots import plot
from epidsl.views.plots.style import figure, inside
from epidsl.views.reading import TITLES, batch_dims, nodes

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_NUMBERS_ALONE = ("equilibria", "r0", "optimum")
"""Without a batch these are a few numbers, which the summary shows better."""


def draw(tree: xr.DataTree) -> Figure:
    results = nodes(tree)
    if not results:
        raise EpiError("No analysis applies to this model, so there is nothing to plot.")
    shown = {
        n: x for n, x in results.items() if n not in _NUMBERS_ALONE or batch_dims(x)
    } or results
    alone = [plot(result) for result in shown.values()]
    if len(alone) == 1:
        return alone[0]
    widths, heights = zip(*(one.get_size_inches() for one in alone), strict=True)
    whole = figure(max(widths), sum(heights) + 0.3, tree.attrs.get("title", ""))
    for host, (name, result) in zip(
        whole.subfigures(len(shown), squeeze=False, height_ratios=heights).flat,
        shown.items(),
        strict=True,
    ):
        with inside(host):
            plot(result)
        host.suptitle(TITLES[name], x=0.01, ha="left", fontweight="bold")
    return whole
