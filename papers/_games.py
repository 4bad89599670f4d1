"""What the figures of the game papers share."""

from pathlib import Path

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import epidsl

BLUE, RED, GREEN, ORANGE, GREY = "#0072B2", "#D55E00", "#009E73", "#E69F00", "0.4"


def panels(
    columns: int, rows: int = 1, height: float = 3.2, **shared: object
) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(3.8 * columns, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False, **shared).flat)
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.margins(x=0)
    return figure, axes


def save(drawing: Figure | xr.Dataset, folder: Path, name: str) -> None:
    figure = drawing if isinstance(drawing, Figure) else epidsl.plot(drawing)
    figure.savefig(folder / f"{name}.png", dpi=200)


def only(result: xr.Dataset) -> xr.Dataset:
    """A sweep in which each member has one equilibrium, without that dimension."""
    return result.squeeze("equilibrium", drop=True)


def reproduction_curve(
    panel: Axes, model: epidsl.Model, name: str, levels: object, **line: object
) -> None:
    """R0 against a strategy, with a dot where it reaches 1."""
    (curve,) = panel.plot(levels, model.sweep(**{name: levels}).r0()["R0"], **line)
    threshold = model.threshold(name)
    if threshold["attainable"]:
        panel.plot(threshold[name], 1, "o", color=curve.get_color())
    panel.axhline(1, color=GREY, linewidth=0.6)
    panel.set_ylabel("$R_0$")
