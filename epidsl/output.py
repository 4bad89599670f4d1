"""Saving a result in the form that the file's ending names."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from epidsl.errors import EpiError
from epidsl.files import replacing

if TYPE_CHECKING:
    import xarray as xr

PICTURES = (".png", ".svg", ".pdf")
ENDINGS = (".nc", ".csv", ".json", *PICTURES, ".gif", ".html", ".zarr")


def save(result: xr.Dataset | xr.DataTree, path: str | os.PathLike[str], **options: Any) -> None:
    """Write a result. A failure leaves any earlier file whole. `options` go to `plot`.

    As CSV, a tree's first node goes to `path`, and each other one to `stem.node.csv`.
    """
    import xarray as xr

    path = check_destination(path)
    if isinstance(result, xr.DataArray):
        result = result.to_dataset(name=result.name or "value")
    if not isinstance(result, xr.Dataset | xr.DataTree):
        raise EpiError(f"save() needs the result of an analysis, not {result!r:.60}.")
    if path.suffix.lower() == ".zarr":
        from epidsl.results.stores import write_zarr

        write_zarr(result, path)
    else:
        write_files(_writers(result, path, options))


def write_files(writers: dict[Path, Callable[[Path], object]]) -> None:
    """Each file is replaced only once all have been written."""
    try:
        with contextlib.ExitStack() as stack:
            for path, write in writers.items():
                write(stack.enter_context(replacing(path)))
    except OSError as error:
        reason = error.strerror or error
        raise EpiError(
            f"{path} could not be written: {reason}. Any earlier file is unchanged."
        ) from error


def check_destination(path: str | os.PathLike[str], endings: tuple[str, ...] = ENDINGS) -> Path:
    """Find what would make saving fail, so that it can be said before the work is done."""
    if not isinstance(path, str | os.PathLike):
        raise EpiError(f"A result is saved to a path, not to {path!r:.60}.")
    path = Path(path)
    if path.suffix.lower() not in endings:
        raise EpiError(
            f"{path}: the ending picks the form, and must be one of {', '.join(endings)}."
        )
    if not os.path.isdir(path.parent):
        raise EpiError(f"{path}: the folder {path.parent} does not exist.")
    if os.path.exists(path) and not os.path.isfile(path) and path.suffix.lower() != ".zarr":
        raise EpiError(f"{path} is a folder or a device, not a file.")
    if not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        raise EpiError(f"{path} cannot be written: it or its folder is read-only.")
    return path


def _writers(
    result: xr.Dataset | xr.DataTree, path: Path, options: dict[str, Any]
) -> dict[Path, Callable[[Path], object]]:
    from epidsl.results import FORMAT_VERSION, storage

    if "format_version" not in result.attrs:
        result = result.copy()
        result.attrs["format_version"] = FORMAT_VERSION
    match path.suffix.lower():
        case ".nc":
            return {path: lambda to: to.write_bytes(storage.netcdf_bytes(result))}
        case ".json":
            return {path: lambda to: to.write_text(storage.json_text(result) + "\n", "utf-8")}
        case ".csv":
            return _tables(result, path)
        case ".html":
            from epidsl.views.report import report_html

            return {path: lambda to: to.write_text(report_html(result, **options), "utf-8")}
        case ".gif":
            from epidsl.views.plots.animation import write_animation

            return {path: lambda to: write_animation(result, to, **options)}
    return {path: lambda to: _write_picture(result, to, options)}


def _tables(result: xr.Dataset | xr.DataTree, path: Path) -> dict[Path, Callable[[Path], object]]:
    import xarray as xr

    from epidsl.results.spreadsheets import write_csv
    from epidsl.views.reading import nodes

    tables = nodes(result) if isinstance(result, xr.DataTree) else {"": result}
    paths = [
        path,
        *(path.with_name(f"{path.stem}.{name}{path.suffix}") for name in list(tables)[1:]),
    ]
    return {to: partial(write_csv, x) for to, x in zip(paths, tables.values(), strict=False)}


def _write_picture(result: xr.Dataset | xr.DataTree, path: Path, options: dict[str, Any]) -> None:
    from epidsl.views.plots import plot
    from epidsl.views.plots.style import styled

    with styled():
        plot(result, **options).savefig(path)
