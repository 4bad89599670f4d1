"""The equilibrium of a game over time."""

from __future__ import annotations

from typing import TYPE_CHECKING

from epidsl.results.datasets import ours
from epidsl.views.reading import batch_dims, with_role
from epidsl.views.summary import simulate
from epidsl.views.summary.parts import Note, Part, Table, batch_table, elements

if TYPE_CHECKING:
    import xarray as xr


def summarise(result: xr.Dataset) -> list[Part]:
    strategies, batch = result.attrs["strategies"].split(), batch_dims(result)
    payoff, regret, unplayed = (
        result[ours(result, x)] for x in ("payoff", "regret", "payoff_unplayed")
    )
    if batch:
        groups = [dim for dim in payoff.dims if dim not in batch]
        peaks = {
            f"{name} peak": simulate.overall(result[name])[1].max(ours(result, "time"))
            for name in strategies
        }
        return batch_table(
            result, {**peaks, "payoff": payoff.mean(groups), "regret": regret.max(groups)}
        )
    rows = [
        [name, value, base, lost]
        for (name, value), base, lost in zip(
            elements(payoff), unplayed.values.flat, regret.values.flat, strict=True
        )
    ]
    return [
        Note(
            f"The path of {', '.join(strategies)} that is each individual's best when all follow it."
        ),
        Table(["", "at equilibrium", "at the declared values", "regret"], rows),
        simulate.course_table(result, strategies + with_role(result, "compartment", "infected")),
    ]
