"""Tables in which an index runs across the columns."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from epidsl.ir.expressions import Array, Label
from epidsl.tables.labels import Matcher, select_rows
from epidsl.tables.layout import Page
from epidsl.tables.numbers import is_missing, is_number
from epidsl.tables.spelling import is_total, listing, quote, suggestion
from epidsl.tables.table import Table
from epidsl.tables.values import holds_numbers, read_numbers

Where = Sequence[tuple[str, Label]]


def read_row(page: Page, where: Where, across: Matcher) -> Array | None:
    """One row of values below a header of labels; None if the table is not laid out so."""
    header = _header_of_labels(page, across)
    if header is None or len(across.index) < 2:
        return None
    table = select_rows(page.cut(header, header + 1), where)
    if len(table) > 1 or len(set(map(across.position, table.names)) - {-1}) < 2:
        return None
    return _values(table, _columns_by_label(table, across))[0]


def read_matrix(page: Page, where: Where, down: Matcher, across: Matcher) -> Array | None:
    """A matrix with or without labels; None if the table is a list of pairs."""
    header = _header_of_labels(page, across)
    if header is not None:
        return _labelled(page, header, where, down, across)
    if down.index != across.index and (header := _header_of_labels(page, down)) is not None:
        return _labelled(page, header, where, across, down).T.copy()
    return _without_column_labels(page, where, down, across)


def _header_of_labels(page: Page, across: Matcher) -> int | None:
    """The row that holds the index's labels above numbers."""
    rows = list(page.top)
    for row, below in zip(rows[:20], rows[1:], strict=False):
        cells = page.top[row]
        filled = [cell for cell in cells if cell]
        found = [at for at, cell in enumerate(cells) if across.position(cell) >= 0]
        count = len({across.position(cells[at]) for at in found})
        if found and all(map(is_number, filled[1:])) and is_number(cells[found[-1]]):
            # Numbers are labels only after a corner that is no number, and with none missing.
            short = len(page.top[below]) == len(cells) + 1 and page.top[below][-1]
            corner = cells[found[0] - 1] if found[0] else "0"
            if count == len(across.index) and (short or not is_number(cells[0]) or not corner):
                return row if count > 1 or row == rows[0] else None
            if len(filled) > 1 and page.header_with([across.index.name]) != row:
                return None
        elif 2 * count >= len(across.index) and count >= min(2, len(across.index)):
            under = [page.top[below][at] for at in found[1:] or found if at < len(page.top[below])]
            if all(across.position(cell) < 0 or is_number(cell) for cell in under) and not any(
                map(is_number, filled)
            ):
                return row
    return None


def _labelled(page: Page, header: int, where: Where, down: Matcher, across: Matcher) -> Array:
    cells = page.top[header]
    below = next(own for row, own in page.top.items() if row > header)
    short = len(below) == len(cells) + 1 and bool(below[-1]) and down.position(below[0]) >= 0
    table = select_rows(page.cut(header, header + 1, short_header=short), where)
    columns = _columns_by_label(table, across)
    others = [at for at in range(table.width) if at not in columns]
    label = _row_label_column(table, down, others)
    if label is not None:
        return _by_row_label(table, down, label, columns)
    table = _rows_in_order(table, down, across, columns, others)
    values = _values(table, columns)
    # The rows of a square matrix follow its columns.
    return values[np.argsort(np.argsort(columns))] if down.index == across.index else values


def _without_column_labels(
    page: Page, where: Where, down: Matcher, across: Matcher
) -> Array | None:
    header, first = page.opening()
    if header is None and _is_counting(page.top[first]) and _has_extra_row(page, first, down):
        header, first = first, first + 1
    table = select_rows(page.cut(header, first), where)
    taken = [table.find(name) for name, _ in where]
    used = [
        at
        for at in range(table.width)
        if at not in taken and any(table.head().column(at).distinct[0])
    ]
    columns = [at for at in used if holds_numbers(table, at)]
    others = [at for at in used if at not in columns]
    if len(columns) == len(across.index) + 1 and _numbers_its_rows(table, columns[0]):
        others.append(columns.pop(0))
    names = [table.names[at] for at in columns]
    nameless = not any(names) or _is_counting(names)
    if len(others) > 1 or not columns or (len(used) <= 3 and len(columns) != len(across.index)):
        if len(others) > 1 or not columns or _holds_pairs(table, used, down, across):
            return None
    elif not nameless and _holds_pairs(table, used, down, across):
        return None
    if not nameless:
        _columns_by_label(table, across)
    if len(columns) != len(across.index):
        if not others and len(used) <= 3 and _holds_pairs(table, used, down, across):
            return None
        raise _wrong_size(table, len(columns), down, across)
    if others and not _numbers_its_rows(table, others[0]):
        if down.index != across.index:
            return _by_row_label(table, down, others[0], columns)
        table, positions = down.rows_of_every_label(table, others[0], None)
        order = np.argsort(positions)
        return _values(table, columns)[np.ix_(order, order)]
    if others and (label := _row_label_column(table, down, others)) is not None:
        table, positions = down.rows_of_every_label(table, label, None)
        return _values(table, columns)[np.argsort(positions)]
    return _values(_rows_in_order(table, down, across, columns, others), columns)


def _has_extra_row(page: Page, first: int, down: Matcher) -> bool:
    return len(page.cut(None, first)) == len(down.index) + 1


def _holds_pairs(table: Table, used: Sequence[int], down: Matcher, across: Matcher) -> bool:
    """Whether two columns hold labels in most rows."""
    head = table.head()
    first, second = (
        {at for at in used if (matcher.positions(head.column(at)) >= 0).mean() >= 0.5}
        for matcher in (down, across)
    )
    return bool(first and second) and len(first | second) > 1


def _is_counting(cells: Sequence[str]) -> bool:
    """Whether cells only count, as in X1, X2, X3 or 0, 1, 2."""
    parts = [re.fullmatch(r"(\D*)(\d{1,9})(\D*)", cell) for cell in cells if cell]
    found = [part for part in parts if part]
    if not found or len(found) < len(parts) or len({part.group(1, 3) for part in found}) > 1:
        return False
    numbers = [int(part[2]) for part in found]
    return numbers[0] <= 1 and numbers == list(range(numbers[0], numbers[0] + len(numbers)))


def _numbers_its_rows(table: Table, column: int) -> bool:
    texts, codes = table.column(column).distinct
    return any(table.names) and _is_counting([texts[code] for code in codes.tolist()])


def _columns_by_label(table: Table, across: Matcher) -> list[int]:
    """The column of each label, in the index's order."""
    index = across.index
    found: dict[int, int] = {}
    for at, name in enumerate(table.names):
        position = across.position(name)
        if position in found:
            raise table.error(
                f"columns {found[position] + 1} and {at + 1} are both headed {quote(name)}."
                " Remove or rename one of them."
            )
        if position >= 0:
            found[position] = at
    if missing := [label for at, label in enumerate(index.labels) if at not in found]:
        unused = [name for name in table.names if name and across.position(name) < 0]
        raise table.error(
            f"no column is headed {listing(missing, 6)} of `{index.name}`."
            f"{suggestion(missing[0], unused)} The header has {listing(table.names)}. Spell the"
            " labels as the model does, or remove them all to read the matrix in index order."
        )
    return [found[at] for at in range(len(index))]


def _row_label_column(table: Table, down: Matcher, others: Sequence[int]) -> int | None:
    """The column with the rows' labels. Text that matches none is taken too, to be refused."""
    held = {at: len(set(down.positions(table.column(at)).tolist()) - {-1}) for at in others}
    for at in sorted(others, key=held.__getitem__, reverse=True):
        if held[at] and (at == 0 or held[at] == len(down.index) or not holds_numbers(table, at)):
            return at
    for at in others[:1]:
        texts = table.column(at).distinct[0]
        if not all(map(is_missing, texts)) and not _numbers_its_rows(table, at):
            return at if at == 0 or not holds_numbers(table, at) else None
    return None


def _by_row_label(table: Table, down: Matcher, label: int, columns: Sequence[int]) -> Array:
    table, positions = down.rows_of_every_label(table, label, None)
    return _values(table, columns)[np.argsort(positions)]


def _rows_in_order(
    table: Table, down: Matcher, across: Matcher, columns: Sequence[int], others: Sequence[int]
) -> Table:
    if len(table) > len(down.index):
        rows = (table.grid.row(row) for row in table.rows[: 2 * len(down.index) + 20].tolist())
        blank = [at for at, cells in enumerate(rows) if not any(cells) or is_total(cells[0])]
        table = table.keep(~np.isin(np.arange(len(table)), blank))
    if len(table) != len(down.index):
        raise _wrong_size(table, len(columns), down, across)
    return table


def _wrong_size(table: Table, width: int, down: Matcher, across: Matcher) -> Exception:
    return table.error(
        f"the matrix is {len(table)} by {width}, but `{down.index.name}` by `{across.index.name}`"
        f" is {len(down.index)} by {len(across.index)}. Give it that size, or label its rows and"
        " columns."
    )


def _values(table: Table, columns: Sequence[int]) -> Array:
    return np.column_stack([read_numbers(table, at, complete=True) for at in columns])
