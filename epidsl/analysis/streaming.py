"""Trajectories written to a Zarr store piece by piece, so that they need not fit in memory."""

from __future__ import annotations

import dataclasses
import hashlib
import io
import math
import os
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import epidsl
from epidsl import progress
from epidsl.analysis import pieces
from epidsl.analysis.pieces import Outcome, Piece
from epidsl.analysis.simulate import kept_names
from epidsl.analysis.study import Study
from epidsl.analysis.trajectories import output_times
from epidsl.errors import EpiError
from epidsl.extras import require
from epidsl.results.batches import MEMBER
from epidsl.results.datasets import ours
from epidsl.results.storage import open_result
from epidsl.results.stores import Store

_PIECE_NUMBERS = 4_000_000
_FEWEST_PIECES = 16
_LARGEST_PIECE = 20_000


def stream(
    path: str | os.PathLike[str],
    client: Any,
    analysis: Callable[..., xr.Dataset],
    study: Study,
    options: Mapping[str, Any],
) -> xr.Dataset:
    """An interrupted job that is asked for again goes on where it stopped."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() != ".zarr":
        raise EpiError(f"`store` must be a path that ends in .zarr, not {path!r:.60}.")
    require("dask.array", "dask", "Writing .zarr")
    store, job = Store(Path(path)), _fingerprint(study, options)
    resumed = store.journal.get("job") == job
    options = pieces.seeded(options, store.journal.get("seed") if resumed else None)
    cut = pieces.cut(study, options, _piece_size(study, options))
    numbers = {(piece.members, piece.runs): number for number, piece in enumerate(cut)}
    done = set(store.journal["done"]) if resumed else set()
    left = [piece for number, piece in enumerate(cut) if number not in done]
    warned: list[Outcome] = []
    with store.writing():
        for piece, outcome in _computed(client, analysis, study, options, left):
            if not resumed:
                layout = _layout(study, outcome.result, cut[0], pieces.run_count(options))
                store.begin(layout, {"job": job, "seed": options.get("seed")})
                resumed = True
            store.fill(numbers[piece.members, piece.runs], _regions(outcome.result, piece))
            warned = warned or [outcome] * bool(outcome.warnings)
    result = open_result(path)
    assert isinstance(result, xr.Dataset)
    pieces.pass_on_warnings(warned)
    if study.batch.axes:
        pieces.warn_of_status(study, result)
    return result


def _computed(
    client: Any,
    analysis: Callable[..., xr.Dataset],
    study: Study,
    options: Mapping[str, Any],
    cut: Sequence[Piece],
) -> Iterator[tuple[Piece, Outcome]]:
    if client is not None:
        from epidsl.analysis.cluster import on_workers

        return on_workers(client, pieces.packed(analysis, study, options), cut)
    return (
        (p, pieces.compute(analysis, study, options, p)) for p in progress.track(cut, "Writing")
    )


def _piece_size(study: Study, options: Mapping[str, Any]) -> int:
    """From the job alone, so that a job can go on with other workers."""
    sizes = (study.equations.results[name].size for name in kept_names(study, options["keep"]))
    numbers = len(output_times(study, options["times"])) * sum(sizes)
    share = math.ceil(study.size * pieces.run_count(options) / _FEWEST_PIECES)
    return max(1, min(_PIECE_NUMBERS // numbers, share, _LARGEST_PIECE))


def _fingerprint(study: Study, options: Mapping[str, Any]) -> str:
    program = [getattr(study.program, f.name) for f in dataclasses.fields(study.program)]
    batch = (study.batch.settings, study.batch.axes)
    job = (epidsl.__version__, program, batch, study.requested_backend, options)
    pickler = pickle.Pickler(buffer := io.BytesIO())
    pickler.fast = True  # so that it does not matter which equal values are one object
    pickler.dump(job)
    return hashlib.sha256(buffer.getbuffer()).hexdigest()


def _layout(study: Study, example: xr.Dataset, first: Piece, runs: int) -> xr.Dataset:
    """The whole result, with lazy arrays whose chunks are the pieces."""
    import dask.array

    run = ours(example, "run")
    whole: dict[Any, int] = {dim: axis.length for dim, axis in study.batch.axes.items()}
    chunk = {dim: side.stop for dim, side in zip(whole, first.box, strict=True)}
    outer = tuple(whole)
    labels: dict[Any, Any] = dict(example.coords)
    if first.runs is not None:
        whole[run], chunk[run] = runs, len(first.runs)
        labels[run] = (run, np.arange(runs), example[run].attrs)
    variables = {}
    for name, array in example.data_vars.items():
        dims = outer + tuple(dim for dim in array.dims if dim != MEMBER)
        shape = [{**example.sizes, **whole}[dim] for dim in dims]
        chunks = tuple(chunk.get(dim, -1) for dim in dims)
        dtype = np.dtypes.StringDType() if array.dtype.kind == "O" else array.dtype
        variables[name] = (dims, dask.array.empty(shape, chunks=chunks, dtype=dtype), array.attrs)
    coords = {
        n: (x.dims, x.data, dict(x.attrs)) for n, x in study.batch_coordinates(variables).items()
    }
    attrs = example.attrs | ({"runs": runs} if "runs" in example.attrs else {})
    return xr.Dataset(variables, coords | labels, attrs)


def _regions(result: xr.Dataset, piece: Piece) -> dict[str, tuple[tuple[slice, ...], Any]]:
    box = tuple(side.stop - side.start for side in piece.box)
    runs = (
        {}
        if piece.runs is None
        else {ours(result, "run"): slice(piece.runs.start, piece.runs.stop)}
    )
    regions = {}
    for name, array in result.data_vars.items():
        inner = [dim for dim in array.dims if dim != MEMBER]
        is_status = array.dtype.kind == "O" and not runs.keys() & set(inner)
        if is_status and runs and piece.runs and piece.runs.start and (array == "ok").all():
            continue  # an earlier stretch of runs may have failed
        region = piece.box + tuple(runs.get(str(dim), slice(None)) for dim in inner)
        regions[str(name)] = (
            region,
            array.values.reshape(box + array.shape[array.ndim - len(inner) :]),
        )
    return regions
