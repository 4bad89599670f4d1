"""A result as a Matplotlib figure. Each analysis has a module with `draw`."""

from __future__ import annotations

import inspect
from typing import TYPE_CHECKING, Any

from epidsl.errors import EpiError
from epidsl.views.reading import view_module

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure


def plot(result: xr.Dataset | xr.DataTree, **options: Any) -> Figure:
    """A figure of the kind that suits the analysis and its dimensions."""
    from epidsl.views.plots.style import styled

    draw = view_module(__name__, result).draw
    try:
        inspect.signature(draw).bind(result, **options)
    except TypeError:
        known = ", ".join(list(inspect.signature(draw).parameters)[1:]) or "no options"
        raise EpiError(f"This plot takes {known}, but was given {', '.join(options)}.") from None
    with styled():
        return draw(result, **options)
