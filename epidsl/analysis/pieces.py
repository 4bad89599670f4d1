"""A batch or an ensemble cut into pieces that can be computed anywhere, in any order."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
import pickle
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from epidsl import progress
from epidsl.analysis.study import Study, warn
from epidsl.errors import EpiError, EpiWarning
from epidsl.results.batches import MEMBER
from epidsl.results.datasets import ours
from epidsl.results.settings import checked_seed


@dataclass(frozen=True)
class Piece:
    """A box in the grid of the batch, whose members follow one another, and perhaps some runs."""

    box: tuple[slice, ...]
    members: range
    runs: range | None


@dataclass(frozen=True)
class Outcome:
    result: xr.Dataset
    warnings: tuple[str, ...]


def seeded(options: Mapping[str, Any], seed: int | None = None) -> dict[str, Any]:
    """The options with a seed, if they take one, so that all pieces share it."""
    if options.get("seed", 0) is not None or "runs" not in options:
        return dict(options)
    return {**options, "seed": checked_seed(seed)}


def cut(study: Study, options: Mapping[str, Any], size: int) -> list[Piece]:
    """Pieces of at most `size` members, each run of an ensemble counting as one."""
    shape, runs = study.batch.shape, run_count(options)
    room, steps = max(1, size // runs), []
    for length in reversed(shape):
        steps.append(max(1, min(length, room)))
        room //= length
    starts = (range(0, length, step) for length, step in zip(shape, reversed(steps), strict=True))
    stretches = [range(first, min(first + size, runs)) for first in range(0, runs, size)]
    pieces = []
    for corner in itertools.product(*starts):
        ends = zip(corner, reversed(steps), shape, strict=True)
        box = tuple(slice(at, min(at + step, length)) for at, step, length in ends)
        first = int(np.ravel_multi_index(corner, shape)) if shape else 0
        members = range(first, first + math.prod(side.stop - side.start for side in box))
        pieces += [Piece(box, members, some if runs > size else None) for some in stretches]
    return pieces


def run_count(options: Mapping[str, Any]) -> int:
    """A faulty `runs` counts as 1 here, and is refused by the analysis."""
    runs = options.get("runs")
    return int(runs) if isinstance(runs, int | np.integer) and runs > 0 else 1


def packed(analysis: Callable[..., xr.Dataset], study: Study, options: Mapping[str, Any]) -> bytes:
    """All that a worker needs, the model's tables included."""
    return pickle.dumps((analysis, study.workspace, study.batch, study.requested_backend, options))


def compute_packed(job: bytes, piece: Piece) -> Outcome:
    analysis, workspace, batch, backend, options = _unpacked(job)
    return compute(analysis, Study(workspace, batch, backend), options, piece)


def compute(
    analysis: Callable[..., xr.Dataset], study: Study, options: Mapping[str, Any], piece: Piece
) -> Outcome:
    batch = (
        dataclasses.replace(study.batch, part=piece.members) if study.batch.axes else study.batch
    )
    if piece.runs is not None:
        options = {**options, "runs": len(piece.runs), "first_run": piece.runs.start}
    with warnings.catch_warnings(record=True) as caught, progress.listening(None):
        warnings.simplefilter("always", EpiWarning)
        result = analysis(Study(study.workspace, batch, study.requested_backend), **options)
    return Outcome(result, tuple(str(w.message) for w in caught if w.category is EpiWarning))


def joined(study: Study, outcomes: Sequence[tuple[Piece, Outcome]]) -> xr.Dataset:
    """The result that one process would have given. `outcomes` is in the order of `cut`."""
    groups = itertools.groupby(outcomes, key=lambda item: item[0].members)
    parts = [_joined_runs([outcome.result for _, outcome in group]) for _, group in groups]
    pass_on_warnings(outcome for _, outcome in outcomes)
    if not study.batch.axes:
        return parts[0]
    whole = _with_batch_dimensions(study, _joined_members(parts))
    warn_of_status(study, whole)
    return whole


def warn_of_status(study: Study, whole: xr.Dataset) -> None:
    status = whole[ours(whole, "status")].values.ravel()
    study.warn_of_failures({int(m): status[m] for m in np.flatnonzero(status != "ok")})


def pass_on_warnings(outcomes: Iterable[Outcome]) -> None:
    """Those of the first piece that had any: the others would say the same of other members."""
    for message in next((outcome.warnings for outcome in outcomes if outcome.warnings), ()):
        warn(message)


def _with_batch_dimensions(study: Study, flat: xr.Dataset) -> xr.Dataset:
    dims, shape = tuple(study.batch.axes), study.batch.shape
    variables = {
        name: (dims + x.dims[1:], x.data.reshape(shape + x.shape[1:]), x.attrs)
        for name, x in flat.data_vars.items()
    }
    coords = study.batch_coordinates(variables)
    labels = {name: (item.dims, item.data, dict(item.attrs)) for name, item in coords.items()}
    return xr.Dataset(variables, labels, flat.attrs).assign_coords(flat.coords)


def _joined_runs(parts: list[xr.Dataset]) -> xr.Dataset:
    if len(parts) == 1:
        return parts[0]
    run, status = ours(parts[0], "run"), ours(parts[0], "status")
    whole = xr.concat(
        parts, run, data_vars="minimal", coords="minimal", compat="override", join="exact"
    )
    if status in whole and run not in whole[status].dims:
        for part in parts[1:]:
            whole[status] = whole[status].where(whole[status] != "ok", part[status])
    return whole.assign_attrs({"runs": whole.sizes[run]} if "runs" in whole.attrs else {})


def _joined_members(parts: list[xr.Dataset]) -> xr.Dataset:
    """Dimensions such as `equilibrium` differ in length between pieces, and are padded."""
    sizes = {dim: max(part.sizes.get(dim, 0) for part in parts) for p in parts for dim in p.dims}
    like = {name: x for part in parts for name, x in part.data_vars.items()}
    variables = {}
    for name, example in like.items():
        blocks = []
        for part in parts:
            shape = (part.sizes[MEMBER], *(sizes[dim] for dim in example.dims[1:]))
            own = part[name].values if name in part else np.empty((0,) * len(shape), example.dtype)
            blank = {"f": np.nan, "O": "", "U": "", "i": -1}.get(own.dtype.kind, 0)
            blocks.append(own if own.shape == shape else np.full(shape, blank, own.dtype))
            blocks[-1][tuple(map(slice, own.shape))] = own
        variables[name] = (example.dims, np.concatenate(blocks), example.attrs)
    coords = {}
    for name in dict.fromkeys(name for part in parts for name in part.coords):
        versions = [part[name].variable for part in parts if name in part.coords]
        coords[name] = longest = max(versions, key=np.size)
        if not all(x.equals(longest[tuple(map(slice, x.shape))]) for x in versions):
            raise EpiError(f"The members differ along `{name}`, so this batch cannot be spread.")
    notes = (line for part in parts for line in part.attrs.get("notes", "").splitlines())
    attrs = {key: value for part in reversed(parts) for key, value in part.attrs.items()}
    attrs |= {"notes": "\n".join(dict.fromkeys(notes))} if "notes" in attrs else {}
    return xr.Dataset(variables, coords, attrs)


@functools.lru_cache(maxsize=2)
def _unpacked(job: bytes) -> Any:
    """Kept, so that a worker compiles the model once."""
    return pickle.loads(job)
