"""Spreading a batch or an ensemble over the workers of a Dask cluster."""

from __future__ import annotations

import contextlib
import itertools
import logging
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from epidsl import progress
from epidsl.analysis import pieces
from epidsl.analysis.pieces import Outcome, Piece
from epidsl.analysis.study import Study
from epidsl.errors import EpiError, SolverError
from epidsl.extras import require

if TYPE_CHECKING:
    import xarray as xr

_PIECES_FOR_A_THREAD = 4
_LARGEST_PIECE = 20_000
_CONNECT_SECONDS = 3


def spread(
    client: Any, analysis: Callable[..., xr.Dataset], study: Study, options: Mapping[str, Any]
) -> xr.Dataset:
    options = pieces.seeded(options)
    members = study.size * pieces.run_count(options)
    size = min(_LARGEST_PIECE, math.ceil(members / (_PIECES_FOR_A_THREAD * _threads(client))))
    cut = pieces.cut(study, options, size)
    outcomes, numbers = {}, 0
    for piece, outcome in on_workers(client, pieces.packed(analysis, study, options), cut):
        outcomes[piece.members, piece.runs] = outcome
        numbers += outcome.result.nbytes // 8
        study.check_result_size(numbers, "Keep fewer outputs, or write them to a .zarr store.")
    return pieces.joined(study, [(piece, outcomes[piece.members, piece.runs]) for piece in cut])


def on_workers(client: Any, job: bytes, cut: Sequence[Piece]) -> Iterator[tuple[Piece, Outcome]]:
    """Each piece as it is finished. Only a few are under way at once, which bounds memory."""
    distributed = require("distributed", "dask", "Dask")
    # A task, not scattered data, so that it outlives any worker.
    shipped = client.submit(bytes, job, pure=False)
    waiting = iter(cut)
    running: dict[Any, Piece] = {}
    finished = distributed.as_completed(loop=client.loop)

    def top_up() -> None:
        for piece in itertools.islice(waiting, max(0, 2 * _threads(client) + 2 - len(running))):
            future = client.submit(pieces.compute_packed, shipped, piece, pure=False)
            running[future] = piece
            finished.add(future)

    try:
        top_up()
        for done, future in enumerate(finished, start=1):
            yield running.pop(future), _result_of(future, distributed)
            progress.report("Computing on the cluster", done, len(cut))
            top_up()
    finally:
        if running and client.status == "running":
            client.cancel(list(running))


@contextlib.contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of the scheduler at that address, or of new workers on this machine."""
    distributed = require("distributed", "dask", "--workers" if workers else "--scheduler")
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    with contextlib.ExitStack() as stack:
        if scheduler is None:
            local = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                silence_logs=logging.CRITICAL,
                memory_limit=0,
                env={"EPIDSL_THREADS": str(max(1, (os.cpu_count() or 1) // (workers or 1)))},
            )
            stack.enter_context(local)
        try:
            client = distributed.Client(
                scheduler or local, timeout=_CONNECT_SECONDS if scheduler else 60
            )
        except (OSError, ValueError, RuntimeError, TypeError) as error:
            raise EpiError(
                f"No Dask scheduler answers at {scheduler}. Check the address (tcp://HOST:PORT), "
                "and that `dask scheduler` runs there."
            ) from error
        yield stack.enter_context(client)


def _threads(client: Any) -> int:
    if not callable(getattr(client, "nthreads", None)):
        raise EpiError(f"`client` must be a dask.distributed.Client, not {client!r:.60}.")
    if client.status != "running":
        raise EpiError("The Dask client is not connected to its scheduler any more.")
    return max(1, sum(client.nthreads().values()))


def _result_of(future: Any, distributed: Any) -> Outcome:
    from concurrent.futures import CancelledError

    try:
        return future.result()
    except distributed.KilledWorker as error:
        raise SolverError("Several workers died on one piece. Give each more memory.") from error
    except CancelledError as error:
        raise SolverError("The Dask scheduler was lost, or cancelled the work.") from error
