"""Zarr stores that are filled piece by piece, and never take an earlier result's place unfinished."""

from __future__ import annotations

import contextlib
import json
import os
import shutil
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from epidsl.errors import EpiError
from epidsl.extras import require
from epidsl.files import replacing

_JOURNAL = ".unfinished.json"


def write_zarr(result: xr.Dataset | xr.DataTree, path: Path) -> None:
    with Store(path).writing() as store:
        store.begin(result, {})


class Store:
    """Work goes on in `path` itself, or beside it while a finished result is there.

    Until it is finished, the store holds a journal of the job and of the pieces that are done.
    """

    def __init__(self, path: Path) -> None:
        self._zarr = require("zarr", "dask", "Writing .zarr")
        self.path = self.folder = Path(os.path.realpath(path))
        if self._holds_anything(self.path) and not (self.path / _JOURNAL).exists():
            self.folder = self.path.with_name(f"{self.path.name}.unfinished")
            self._holds_anything(self.folder)
        self.journal: dict[str, Any] = {}
        with contextlib.suppress(OSError, ValueError):
            self.journal = json.loads((self.folder / _JOURNAL).read_text("utf-8"))

    @contextlib.contextmanager
    def writing(self) -> Iterator[Store]:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", module="zarr")
                yield self
                self._finish()
        except OSError as error:
            reason = error.strerror or error
            raise EpiError(f"{self.path} could not be written: {reason}.") from error

    def begin(self, layout: xr.Dataset | xr.DataTree, journal: Mapping[str, Any]) -> None:
        """Start afresh. Arrays of `layout` that are lazy are left for `fill`."""
        shutil.rmtree(self.folder, ignore_errors=True)
        self.folder.mkdir()
        self.journal = {"done": []}
        self._write_journal()
        layout = layout.copy()
        layout.attrs["complete"] = 0
        lazy = {"compute": False} if isinstance(layout, xr.Dataset) and layout.chunks else {}
        layout.to_zarr(self.folder, mode="a", consolidated=False, **lazy)  # type: ignore[call-overload]
        self.journal |= journal
        self._write_journal()

    def fill(self, number: int, arrays: Mapping[str, tuple[tuple[slice, ...], Any]]) -> None:
        group = self._zarr.open_group(self.folder, mode="r+")
        for name, (region, values) in arrays.items():
            group[name][region] = values
        self.journal["done"].append(number)
        self._write_journal()

    def _write_journal(self) -> None:
        with replacing(self.folder / _JOURNAL) as scratch:
            scratch.write_text(json.dumps(self.journal), "utf-8")

    def _finish(self) -> None:
        del self._zarr.open_group(self.folder, mode="r+").attrs["complete"]
        for leftover in self.folder.glob(".unfinished-*"):
            leftover.unlink()
        (self.folder / _JOURNAL).unlink()
        self._zarr.consolidate_metadata(self.folder)
        if self.folder != self.path:
            earlier = self.path.with_name(f".{self.path.name}.{os.urandom(6).hex()}")
            self.path.rename(earlier)
            self.folder.rename(self.path)
            shutil.rmtree(earlier)

    @staticmethod
    def _holds_anything(path: Path) -> bool:
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            return False
        if not any((path / mark).exists() for mark in ("zarr.json", ".zgroup", _JOURNAL)):
            raise EpiError(f"{path} is already there and is no Zarr store, so it is left alone.")
        return True
