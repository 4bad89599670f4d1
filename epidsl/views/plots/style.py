"""The look that all plots share, and users' text made safe for them."""

from __future__ import annotations

import contextlib
import io
import math
import textwrap
import threading
from collections.abc import Iterator
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import matplotlib as mpl
from matplotlib.figure import Figure

from epidsl.views.symbols import tex_symbol

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.axes import Axes

COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"),  # Okabe and Ito's
    *("#000000", "#882255", "#999933", "#777777"),
)

_STYLE: dict[Any, Any] = {
    "axes.formatter.limits": (-3, 5),
    "axes.formatter.use_mathtext": True,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": mpl.rcsetup.cycler(color=COLOURS),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.xmargin": 0.0,
    "date.converter": "concise",
    "figure.titlesize": 11,
    "font.size": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "pdf.fonttype": 42,
    "savefig.dpi": 200,
    "svg.hashsalt": "epidsl",
    "text.usetex": False,
}

_settings = threading.RLock()  # Matplotlib's are shared by all threads
_host: ContextVar[Any] = ContextVar("host", default=None)


class Plot(Figure):
    """A figure that shows in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()


@contextlib.contextmanager
def styled() -> Iterator[None]:
    with _settings, mpl.rc_context(_STYLE):
        yield


@contextlib.contextmanager
def inside(subfigure: Any) -> Iterator[None]:
    """Send the next plot to a part of a larger figure."""
    token = _host.set(subfigure)
    try:
        yield
    finally:
        _host.reset(token)


def figure(width: float, height: float, title: str = "") -> Figure:
    """Every plot starts here or in `panels`, so that `solve` can stack them. Sizes are in inches."""
    host = _host.get()
    if host is not None:
        return host
    made = Plot(figsize=(width, height + 0.3 * bool(title)), layout="constrained")
    if title:
        made.suptitle(plain(textwrap.fill(title, int(width * 11))))
    return made


def panels(
    count: int, title: str = "", columns: int | None = None, **shared: Any
) -> tuple[Figure, list[Axes]]:
    """A grid of `count` axes. `shared` goes to `Figure.subplots`."""
    columns = columns or (count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4)
    rows = math.ceil(count / columns)
    width, height = (
        (6.0, 3.6) if count == 1 else (max(3.0, 7.6 / columns), 2.7 if rows == 1 else 2.2)
    )
    made = figure(width * columns, height * rows, title)
    axes = list(made.subplots(rows, columns, squeeze=False, **shared).flat)
    for position in range(count, len(axes)):
        axes[position].remove()
        axes[position - columns].tick_params(labelbottom=True)
    return made, axes[:count]


def plain(text: object) -> str:
    """Text that Matplotlib shows as it is: never as mathematics, and never hidden from a legend."""
    escaped = str(text).replace("$", r"\$")
    return f" {escaped}" if escaped.startswith("_") else escaped


def symbol(name: object) -> str:
    tex = tex_symbol(str(name))
    return plain(name) if tex is None else f"${tex}$"


def label(array: xr.DataArray, width: int = 40) -> str:
    """For an axis, a panel or a legend: the name, its description if that is short, and its unit."""
    name, description = str(array.name), array.attrs.get("long_name", "")
    text = symbol(name)
    if description and description != name.rstrip("_"):
        text += ", " + plain(textwrap.shorten(description, width, placeholder="…"))
    return text + (f" ({plain(array.attrs['units'])})" if array.attrs.get("units") else "")
