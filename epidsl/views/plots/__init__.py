"""A result as a Matplotlib figure. Each analysis has a module with `draw`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from epidsl.results.settings import check_options
from epidsl.views.reading import view_module

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def plot(result: xr.Dataset | xr.DataTree, **options: Any) -> Figure:
    """A figure of the kind that suits the analysis and its dimensions."""
    from epidsl.views.plots.style import styled

    draw = view_module(__name__, result).draw
    check_options("plot", draw, options)
    with styled():
        return draw(result, **options)
