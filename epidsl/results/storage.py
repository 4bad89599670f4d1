"""Results in the forms that hold them whole, netCDF and JSON, and opening them again."""

from __future__ import annotations

import io
import json
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from epidsl.errors import DataError
from epidsl.extras import require
from epidsl.results import FORMAT_VERSION


def netcdf_bytes(result: xr.Dataset | xr.DataTree) -> bytes | memoryview:
    """Made in memory, because the HDF5 library does not survive a full disk."""
    buffer = io.BytesIO()
    storable = result.copy()
    for node in storable.subtree if isinstance(storable, xr.DataTree) else [storable]:
        node.attrs = {key: _storable(value) for key, value in node.attrs.items()}
    storable.to_netcdf(buffer, engine="h5netcdf")
    return buffer.getbuffer()


def json_text(result: xr.Dataset | xr.DataTree) -> str:
    """In the layout of xarray's `to_dict`. JSON has no NaN, so that is null, and infinity is text."""
    return json.dumps(_as_dict(result), allow_nan=False, ensure_ascii=False, default=_plain)


def open_result(path: str | os.PathLike[str]) -> xr.Dataset | xr.DataTree:
    """A result that was saved as `.nc`, `.json` or `.zarr`."""
    path = Path(path)
    readers = {".nc": _read_netcdf, ".json": _read_json, ".zarr": _read_zarr}
    if path.suffix.lower() not in readers:
        raise DataError(f"{path}: only {', '.join(readers)} files hold a whole result.")
    if not os.path.exists(path):
        raise DataError(f"{path}: there is no such file.")
    try:
        result = readers[path.suffix.lower()](path)
    except (OSError, ValueError, KeyError, TypeError, AttributeError, RuntimeError) as error:
        raise DataError(f"{path}: this is no saved result, or it is damaged ({error}).") from error
    version = result.attrs.get("format_version")
    if not isinstance(version, int | np.integer):
        raise DataError(f"{path}: this file has no format version, so epidsl did not save it.")
    if version > FORMAT_VERSION:
        raise DataError(
            f"{path}: its format version is {version}, and this epidsl reads up to "
            f"{FORMAT_VERSION}. Upgrade epidsl."
        )
    return result


def _storable(value: Any) -> Any:
    if isinstance(value, bool | np.bool_):
        return int(value)
    return value.replace("\0", "\ufffd") if isinstance(value, str) else value


def _read_netcdf(path: Path) -> xr.Dataset | xr.DataTree:
    with xr.open_datatree(path, engine="h5netcdf", decode_timedelta=False) as tree:
        tree.load()
    return tree if tree.children or tree.attrs.get("analysis") == "solve" else tree.to_dataset()


def _read_zarr(path: Path) -> xr.Dataset | xr.DataTree:
    require("zarr", "dask", "Reading .zarr")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the journal in an unfinished store
        tree = xr.open_datatree(
            path, engine="zarr", chunks={}, decode_timedelta=False, consolidated=False
        )
    result = tree if tree.children else tree.to_dataset()
    if not result.attrs.get("complete", 1):
        raise DataError(
            f"{path}: this run was interrupted. Run the same command again to finish it."
        )
    return result


def _read_json(path: Path) -> xr.Dataset | xr.DataTree:
    saved = json.loads(path.read_bytes())
    if "data_vars" in saved:
        return _from_dict(saved)
    children = {name: _from_dict(node) for name, node in saved.items() if name != "attrs"}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=saved["attrs"]), **children})


def _as_dict(result: xr.Dataset | xr.DataTree) -> dict[str, Any]:
    attrs = {key: _attribute(value) for key, value in result.attrs.items()}
    if isinstance(result, xr.DataTree):
        children = {name: _as_dict(node.to_dataset()) for name, node in result.children.items()}
        return {"attrs": attrs, **children}
    return {
        "attrs": attrs,
        "dims": dict(result.sizes),
        "coords": {name: _variable(x) for name, x in result.coords.items()},
        "data_vars": {name: _variable(x) for name, x in result.data_vars.items()},
    }


def _attribute(value: Any) -> Any:
    return _listed(np.asarray(value)) if isinstance(value, float | np.floating) else value


def _variable(array: xr.DataArray) -> dict[str, Any]:
    values = array.values
    dtype = "str" if values.dtype.kind in "OUT" else str(values.dtype)
    attrs = {key: _attribute(value) for key, value in array.attrs.items()}
    return {"dims": array.dims, "dtype": dtype, "attrs": attrs, "data": _listed(values)}


def _listed(values: Any) -> Any:
    if values.dtype.kind == "M":
        return values.astype(str).tolist()
    if values.dtype.kind != "f" or np.isfinite(values).all():
        return values.tolist()
    cells = values.astype(object)
    cells[np.isnan(values)] = None
    cells[np.isposinf(values)], cells[np.isneginf(values)] = "Infinity", "-Infinity"
    return cells.tolist()


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.generic | np.ndarray) else str(value)


def _from_dict(saved: dict[str, Any]) -> xr.Dataset:
    def variable(entry: dict[str, Any]) -> tuple[Any, ...]:
        shape = [saved["dims"][dim] for dim in entry["dims"]]
        return entry["dims"], np.array(entry["data"], entry["dtype"]).reshape(shape), entry["attrs"]

    parts = (
        {name: variable(x) for name, x in saved[key].items()} for key in ("data_vars", "coords")
    )
    return xr.Dataset(*parts, attrs=saved["attrs"])  # type: ignore[misc]
