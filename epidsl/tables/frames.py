"""Data that is already in memory: a pandas `DataFrame` or an xarray `Dataset`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from epidsl.errors import DataError
from epidsl.ir.program import DataSource
from epidsl.tables.column import Column, Positions
from epidsl.tables.spelling import listing, quote, spell, suggestion
from epidsl.tables.table import Table, loose
from epidsl.tables.time_columns import time_candidates


@dataclass(frozen=True, eq=False)
class FrameGrid:
    frame: pd.DataFrame
    row_labels: pd.Index
    separator = ""

    @cached_property
    def widths(self) -> Positions:
        return np.full(len(self.frame), self.frame.shape[1])

    @cached_property
    def filled(self) -> Positions:
        return np.arange(len(self.frame))

    def row(self, row: int) -> list[str]:
        return [self.column(at, np.array([row])).text(0) for at in range(self.frame.shape[1])]

    def column(self, column: int, rows: Positions) -> Column:
        cells = self.frame.iloc[rows, column]
        if isinstance(cells.dtype, pd.PeriodDtype):
            cells = cells.dt.start_time
        if cells.dtype.kind == "M":
            moments = cells.dt.tz_localize(None).to_numpy("M8[ms]")
            unit = "s" if (moments == moments.astype("M8[s]"))[~np.isnat(moments)].all() else "ms"
            return Column(moments.astype(f"M8[{unit}]").astype("S24"))
        if cells.dtype.kind in "biuf":
            return Column(cells.to_numpy(float, na_value=np.nan))
        objects = cells.astype(object).where(cells.notna(), "").to_numpy()
        if not all(map(pd.api.types.is_hashable, objects)):
            objects = np.array([str(cell) for cell in objects], object)
        return Column(objects)

    def place(self, row: int, column: int | None = None) -> str:
        return f"row {self.row_labels[row]}"


def table_in_memory(
    data: Any, column: str | None, like: DataSource | None
) -> tuple[Table, DataSource]:
    """The data as a table, and those of `like`'s settings that its columns still allow.

    Data that was prepared from a file may have lost the columns that chose its rows or its time.
    """
    title = f"the {type(data).__name__}"
    frame = _frame_of(data, column, title)
    if frame.empty:
        raise DataError(f"{title}: there are no rows of data in it.")
    row_labels = frame.index
    own_width = frame.shape[1]
    names = [spell(name) for name in frame.columns]
    unnamed = row_labels.nlevels == 1 and row_labels.name is None
    for level, name in enumerate(row_labels.names):
        if name is None or name not in frame.columns:
            names.append("index" if name is None else spell(name))
            values = pd.Series(row_labels.get_level_values(level))
            frame = pd.concat([frame.reset_index(drop=True), values], axis=1)
    rows = np.arange(len(frame))
    table = Table(title, FrameGrid(frame, row_labels), tuple(names), rows, rows)
    source = like or DataSource(title, title)
    source = replace(source, where=tuple(own for own in source.where if table.named(own[0])))
    if not all(map(table.named, source.time)):
        source = replace(source, time=())
    if unnamed and row_labels.dtype.kind in "iu":
        # Row numbers are no times; other whole numbers are, if no column is.
        without = replace(table, names=table.names[:own_width])
        counting = row_labels.equals(pd.RangeIndex(len(frame)))
        if counting or source.time or time_candidates(without, table.named(column or "")):
            table = without
    elif unnamed and not source.time and row_labels.dtype.kind == "f":
        table = replace(table, names=(*table.names[:own_width], "time"))
    return table, source


def _frame_of(data: Any, column: str | None, title: str) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, pd.Series):
        return data.to_frame(column if data.name is None else data.name)

    import xarray as xr

    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name=column if data.name is None else data.name)
    if not isinstance(data, xr.Dataset):
        raise DataError(
            "data must be the path of a file, a pandas DataFrame or an xarray Dataset,"
            f" not {type(data).__name__}."
        )
    names = [str(name) for name in data.data_vars]
    found = [name for name in data.data_vars if name == column]
    found = found or [name for name in data.data_vars if loose(str(name)) == loose(column or "")]
    if not found:
        raise DataError(
            f"{title}: there is no variable {quote(column)}.{suggestion(column, names)}"
            f" The variables are {listing(names, 40)}."
        )
    dimensions = set(data[found[0]].dims)
    if not dimensions:
        raise DataError(f"{title}: {quote(column)} is one number. Give it a dimension of time.")
    # Variables with other dimensions would repeat every row.
    alike = [name for name, own in data.data_vars.items() if set(own.dims) <= dimensions]
    return data[alike].to_dataframe()
