"""R0, and that of each cycle of infection."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from epidsl.results.datasets import ours
from epidsl.views.reading import batch_dims
from epidsl.views.summary.parts import MOST_ROWS, Note, Part, Table, batch_table, show

if TYPE_CHECKING:
    import xarray as xr

_MOST_COLUMNS = 4


def summarise(result: xr.Dataset) -> list[Part]:
    overall, by_cycle = result[ours(result, "R0")], result.get(ours(result, "R0_cycle"))
    cycle = ours(result, "cycle")
    several = by_cycle is not None and by_cycle.sizes.get(cycle, 1) > 1
    if batch_dims(result):
        columns = {"R0": overall}
        if several and result.sizes[cycle] <= _MOST_COLUMNS:
            each = result[ours(result, "R0_cycle")]
            columns |= {str(name): each.sel({cycle: name}) for name in result[cycle].values}
        return batch_table(result, columns)
    number = float(overall)
    verdict = "a few cases spread" if number > 1 else "a few cases die out"
    if abs(number - 1) < 1e-9:
        verdict = "just at the threshold"
    parts: list[Part] = [Note(f"R0 = {show(number)}: {verdict}.")]
    if several and by_cycle is not None:
        order = np.argsort(-by_cycle.values, kind="stable")[:MOST_ROWS]
        rows = [[result[cycle].values[i], by_cycle.values[i]] for i in order]
        parts.append(Table(["cycle of infection", "R0"], rows))
        if len(rows) < by_cycle.size:
            parts.append(Note(f"These are the largest {len(rows)} of {by_cycle.size:,} cycles."))
    return parts
