"""Medians and intervals over the runs, and the chance that an outbreak dies out."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.results.datasets import ours
from epidsl.views.reading import STATES, batch_dims, index_dims, with_role
from epidsl.views.summary import simulate
from epidsl.views.summary.parts import Note, Part, Table, batch_table, show

if TYPE_CHECKING:
    import xarray as xr

_MOST_NAMES = 40
_INTERVAL = (0.025, 0.975)


def summarise(result: xr.Dataset) -> list[Part]:
    run, time = ours(result, "run"), ours(result, "time")
    parts: list[Part] = [Note(_how(result, result.sizes.get(run, 1)))]
    if result.sizes.get(run, 1) == 1:
        return parts + simulate.summarise(result.isel({run: 0}, missing_dims="ignore"))
    states, others = (
        with_role(result, *STATES),
        with_role(result, "let", "flow", "move", "reproduction"),
    )
    names = states + [name for name in others if not states or not index_dims(result[name])]
    outbreak = _outbreak(result, time)
    if batch_dims(result):
        columns = {}
        for name in (with_role(result, "infected") or names)[:2]:
            label, curves = simulate.overall(result[name])
            peaks, ends = curves.max(time, skipna=False), curves.isel({time: -1})
            columns[f"{label} median peak"] = peaks.median(run, skipna=False)
            columns[f"{label} median end"] = ends.median(run, skipna=False)
        if outbreak is not None:
            early, level = _early(*outbreak)
            columns["extinct at the end"] = outbreak[0].mean(run, skipna=False)
            columns["dies out early"] = early.mean(run, skipna=False)
            parts.append(
                Note(f"To die out early is to do so with never more than {level} infected.")
            )
        return [*parts, *batch_table(result, columns)]
    if rows := [_row(result[name], time) for name in names[:_MOST_NAMES]]:
        headings = ["", "median end", "95% of runs", "median peak", "95% of runs", "at t"]
        parts.append(Table(headings, rows))
    if outbreak is not None:
        early, level = _early(*outbreak)
        parts += [
            Note(f"The chance that the outbreak dies out early, with never more than {level} infected "
                 f"at once, is {_chance(early)}."),
            Note(f"The chance that it is extinct by the end is {_chance(outbreak[0])}."),
        ]  # fmt: skip
    return parts


def _how(result: xr.Dataset, runs: int) -> str:
    jumps = {"exact": ["exact jumps"], "leap": ["leaps"]}.get(result.attrs.get("jumps", ""), [])
    kinds = ", ".join([*jumps, *result.attrs.get("random", "").split()]) or "nothing random"
    return f"{runs:,} random run{'s' * (runs > 1)} ({kinds}), from the seed {result.attrs['seed']}."


def _row(array: xr.DataArray, time: str) -> list[Any]:
    label, curves = simulate.overall(array)
    values = curves.transpose(..., time).values
    cells: list[Any] = [label]
    for sample in (values[:, -1], values.max(axis=1)):
        low, middle, high = np.quantile(
            sample, (_INTERVAL[0], 0.5, _INTERVAL[1]), method="inverted_cdf"
        )
        cells += [middle, f"{show(low)} to {show(high)}" if low != high else ""]
    is_flat = (values == values[:, :1]).all()
    return [*cells, "" if is_flat else np.median(array[time].values[values.argmax(axis=1)])]


def _outbreak(result: xr.Dataset, time: str) -> tuple[xr.DataArray, xr.DataArray] | None:
    """For each run, whether the infection is extinct and its peak: as recorded, or from the outputs."""
    recorded = [ours(result, name) for name in ("extinct", "peak_infected")]
    if all(name in result and "role" not in result[name].attrs for name in recorded):
        return result[recorded[0]], result[recorded[1]]
    names = result.attrs.get("infected", "").split()
    if not names or not all(name in result for name in names):
        return None
    first, *rest = (simulate.overall(result[name])[1] for name in names)
    infected = sum(rest, first)
    last = infected.isel({time: -1}, drop=True)
    return (last < 1).where(last.notnull()), infected.max(time, skipna=False)


def _early(extinct: xr.DataArray, peak: xr.DataArray) -> tuple[xr.DataArray, str]:
    """Small outbreaks are parted from large ones halfway, on a logarithmic scale."""
    peaks = peak.values[np.isfinite(peak.values)]
    least, most = (peaks.min(), peaks.max()) if peaks.size else (0, 0)
    level = round(max(least + 10, math.sqrt(max(least, 1) * most)))
    return extinct * (peak <= level), show(level)


def _chance(happened: xr.DataArray) -> str:
    """With Wilson's interval."""
    share, slack = float(happened.mean()), 1.96**2 / happened.size
    middle = (share + slack / 2) / (1 + slack)
    half = math.sqrt(slack * (share * (1 - share) + slack / 4)) / (1 + slack)
    return f"{share:.1%} (95% interval {abs(middle - half):.1%} to {middle + half:.1%})"
