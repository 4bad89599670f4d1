"""What a summary is made of. All text is plain: the terminal and the report each escape it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from epidsl.ir.problems import TROUGH
from epidsl.results.datasets import ours
from epidsl.views.reading import batch_dims

if TYPE_CHECKING:
    import xarray as xr

MOST_ROWS = 24


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Note:
    text: str
    warning: bool = False


@dataclass(frozen=True)
class Table:
    """Cells are text, numbers or truth values, and are shown by `show`."""

    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]


Part: TypeAlias = Heading | Note | Table


def show(value: Any) -> str:
    """A number to six digits; a truth value as yes or no."""
    value = np.asarray(value)[()]
    if isinstance(value, np.bool_):
        return "yes" if value else "no"
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="D"))
    if not isinstance(value, np.number):
        return str(value)
    if math.isnan(value):
        return "-"
    value = value * (abs(value) >= TROUGH)  # below that is the solver's noise
    return f"{value:,.0f}" if 1e5 <= abs(value) < 1e12 else f"{value + 0.0:.6g}"


def is_number(value: Any) -> bool:
    return np.asarray(value).dtype.kind in "iuf"


def elements(array: xr.DataArray) -> Iterator[tuple[str, Any]]:
    """Each element with its name, as in `v[adult]`."""
    labels = itertools.product(*(array[dim].values for dim in array.dims))
    for at, value in zip(labels, array.values.flat, strict=True):
        yield f"{array.name}[{', '.join(map(show, at))}]" if at else str(array.name), value


def members(result: xr.Dataset, most: int = MOST_ROWS) -> Iterator[tuple[list[Any], xr.Dataset]]:
    """Up to `most` members of a batch, evenly spread, each with its coordinates."""
    dims = batch_dims(result)
    shape = [result.sizes[dim] for dim in dims]
    for flat in np.unique(np.linspace(0, math.prod(shape) - 1, most).round().astype(int)):
        at = dict(zip(dims, np.unravel_index(flat, shape), strict=True))
        yield [result[dim].values[i] for dim, i in at.items()], result.isel(at)


def batch_table(result: xr.Dataset, columns: Mapping[str, xr.DataArray]) -> list[Part]:
    """One row for each member. Each column has batch dimensions only."""
    dims = batch_dims(result)
    slim = result[[]].assign_coords({dim: result[dim] for dim in dims})
    slim = slim.assign({f"column {n}": x.variable for n, x in enumerate(columns.values())})
    rows = [
        [*at, *(x.values[()] for x in member.data_vars.values())] for at, member in members(slim)
    ]
    size = math.prod(result.sizes[dim] for dim in dims)
    more = [Note(f"{len(rows)} of {size:,} members are shown; -o saves them all.")]
    return [Table([*dims, *columns], rows), *(more if size > len(rows) else [])]


def failures(result: xr.Dataset | xr.DataTree) -> list[Part]:
    name = ours(result, "status")  # type: ignore[arg-type]
    if "batch_dimensions" not in result.attrs or name not in result.data_vars:
        return []
    status = np.ravel(result.data_vars[name].values)
    failed = status[status != "ok"]
    text = f"{failed.size:,} of {status.size:,} members failed. The first: "
    return [Note(text + str(failed[0]), warning=True)] if failed.size else []
