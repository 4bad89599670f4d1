"""What the model expects of the data at each posterior draw."""

from __future__ import annotations

import numpy as np

from epidsl.analysis.fitting.distributions import FAMILIES
from epidsl.analysis.fitting.surface import Accuracy, Surface
from epidsl.ir.expressions import Array


def predictions(
    surface: Surface, x: Array, accuracy: Accuracy, random: np.random.Generator
) -> list[tuple[Array, Array]]:
    """For each stream, new data and each observation's log density, with a first axis for draws."""
    data, found = surface.data, []
    cells = surface.evaluate(surface.graphs.cells, x, np.zeros(len(x), np.intp), accuracy)
    for number, (stream, stack) in enumerate(zip(data.streams, cells, strict=True)):
        density, *arguments = stack.swapaxes(0, 1)
        family = FAMILIES[stream.distribution]
        # Where a cell is empty, nothing has kept the arguments within what is allowed.
        allowed = np.isfinite(arguments).all(axis=0) & family.allows(*arguments)
        drawn = np.full(density.shape, np.nan)
        drawn[allowed] = family.draw(random, *(argument[allowed] for argument in arguments))
        density = np.where(np.isnan(stream.values), np.nan, density)
        found.append((data.on_all_times(number, drawn), data.on_all_times(number, density)))
    return found
