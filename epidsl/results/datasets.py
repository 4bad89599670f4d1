"""Building labelled datasets, and finding our own names in them."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from epidsl.ir.expressions import Index

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True, eq=False)
class Field:
    """A variable of a result. The attributes in use are `long_name`, `units` and `role`."""

    dims: tuple[str, ...]
    data: NDArray[Any]
    attrs: Mapping[str, Any] = field(default_factory=dict)

    @functools.cached_property
    def indexed(self) -> tuple[Any, Any]:
        """As a dimension's coordinate. Making an index is slow, so reuse a field where you can."""
        import pandas as pd
        from xarray.indexes import PandasIndex

        (dim,) = self.dims
        labels = pd.Index(self.data, dtype=object if self.data.dtype.kind in "OU" else None)
        index = PandasIndex(labels, dim, coord_dtype=self.data.dtype)
        variable = index.create_variables()[dim]
        variable.attrs = dict(self.attrs)
        return index, variable


def dimensions(indices: Sequence[Index]) -> tuple[str, ...]:
    """An index that stands twice is `age` and then `age_2`."""
    names = [index.name for index in indices]
    counts = [names[: position + 1].count(name) for position, name in enumerate(names)]
    return tuple(name if n == 1 else f"{name}_{n}" for name, n in zip(names, counts, strict=True))


def index_coordinates(indices: Sequence[Index]) -> dict[str, Field]:
    return {
        dim: Field((dim,), np.array(index.labels), {"role": "index"})
        for dim, index in zip(dimensions(indices), indices, strict=True)
    }


def ours(result: xr.Dataset, name: str) -> str:
    """What one of our names, such as `count` or `time`, is called in this result."""
    taken = result.attrs.get("reserved_names", "").split()
    while name in taken:
        name += "_"
    return name


def dataset(
    fields: Mapping[str, Field], coords: Mapping[str, Field], attrs: dict[str, Any]
) -> xr.Dataset:
    import xarray as xr

    variables = {
        name: xr.Variable(item.dims, item.data, dict(item.attrs), fastpath=True)
        for name, item in fields.items()
    }
    indexes = {}
    for name, item in coords.items():
        if item.dims == (name,):
            indexes[name], variable = item.indexed
            variables[name] = variable.copy(deep=False)
        else:
            variables[name] = xr.Variable(
                item.dims, item.data.copy(), dict(item.attrs), fastpath=True
            )
    try:
        # The public constructor aligns everything, which takes longer than solving a small model.
        return xr.Dataset._construct_direct(variables, set(coords), attrs=attrs, indexes=indexes)
    except (AttributeError, TypeError):
        labels = {name: variables.pop(name) for name in coords}
        return xr.Dataset(variables, labels, attrs)
