"""The cells of a file or a sheet, before anything is known of what they mean."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from epidsl.tables.column import Column, Positions
from epidsl.tables.spelling import spell


class Grid(Protocol):
    """Rows and columns count from 0. A cell beyond the end of its row is empty."""

    @property
    def separator(self) -> str:
        """The character between cells; empty unless this is a text file."""

    @property
    def widths(self) -> Positions:
        """The number of cells in each row."""

    @property
    def filled(self) -> Positions:
        """The rows that are not plainly empty."""

    def row(self, row: int) -> list[str]: ...

    def column(self, column: int, rows: Positions) -> Column: ...

    def place(self, row: int, column: int | None = None) -> str:
        """Where a user finds the row or the cell: `line 7`, `cell B7`."""


@dataclass(frozen=True, eq=False)
class SheetGrid:
    """A sheet of a workbook, whose first cell is at `corner`."""

    cells: NDArray[Any]
    corner: tuple[int, int]
    separator = ""

    @cached_property
    def widths(self) -> Positions:
        return np.full(len(self.cells), self.cells.shape[1])

    @cached_property
    def filled(self) -> Positions:
        return np.flatnonzero((self.cells != "").any(axis=1))

    def row(self, row: int) -> list[str]:
        return [spell(cell) for cell in self.cells[row]]

    def column(self, column: int, rows: Positions) -> Column:
        return Column(self.cells[rows, column])

    def place(self, row: int, column: int | None = None) -> str:
        number = row + self.corner[0] + 1
        if column is None:
            return f"row {number}"
        letters, rest = "", column + self.corner[1] + 1
        while rest:
            rest, letter = divmod(rest - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"cell {letters}{number}"
