"""Running an ensemble, some runs at a time."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl import limits, progress
from epidsl.analysis.ensembles.course import INFECTED, PEAK, RandomCourse
from epidsl.analysis.ensembles.options import Randomness, randomness
from epidsl.analysis.ensembles.streams import run_keys
from epidsl.analysis.simulate import STATE, kept_names, time_coordinates
from epidsl.analysis.study import Study, warn
from epidsl.analysis.trajectories import checked_rtol, output_times, time_reach
from epidsl.backend import select_members
from epidsl.errors import EpiError
from epidsl.ir.expressions import Array
from epidsl.ir.node import Node
from epidsl.results.datasets import Field
from epidsl.results.settings import checked_count, checked_seed

if TYPE_CHECKING:
    import xarray as xr

_OUTBREAK = {
    "extinct": (INFECTED, "1 if nobody is infected at the last time"),
    "peak_infected": (PEAK, "the most infected at once"),
}
_FEWEST_STEPS = 400
_BLOCK_NUMBERS = 8_000_000
_TYPICAL_RUNS = 200
"""`auto` must not depend on the number of runs, or run 7 would."""


def ensemble(
    study: Study,
    times: Any = None,
    keep: Any = None,
    rtol: float | None = None,
    Rt: bool = False,
    runs: Any = None,
    seed: Any = None,
    jumps: Any = None,
    random: Any = None,
    dt: Any = None,
    first_run: int = 0,
) -> xr.Dataset:
    """Run `n` of every member of a batch draws the same numbers, which sharpens comparisons."""
    grid, rtol, seed = output_times(study, times), checked_rtol(rtol), checked_seed(seed)
    count = 1 if runs is None else checked_count("runs", runs, 1)
    chance = randomness(study.program, jumps, random, dt)
    names, outbreak = _kept(study, keep, chance)
    course = _course(study, names, bool(outbreak), Rt, chance, grid)
    study.check_result_size(
        float(count) * study.size * len(grid) * sum(course.outputs[n].size for n in names),
        "Name fewer outputs with `keep`, use fewer runs or times, or write to a .zarr store.",
    )
    study.choose_backend("system", 1000, members=_TYPICAL_RUNS)
    if not chance.kinds and not chance.jumps and count > 1 and random is None:
        warn(_nothing_is_random(study))
    numbers = np.arange(first_run, first_run + count)
    shared = _steps(study, course, chance, grid, dt)
    stored, failures = _run(study, course, shared, run_keys(seed, numbers), numbers, grid, rtol)

    run, time = study.own("run"), study.own("time")
    fields = {name: study.field(name, (run, time), stored[name]) for name in names}
    for name in outbreak:
        key, description = _OUTBREAK[name]
        fields[study.own(name)] = Field((run,), stored[key], {"long_name": description})
    if Rt:
        attrs = {"long_name": "effective reproduction number", "role": "reproduction"}
        fields[study.own("Rt")] = Field((run, time), stored[STATE], attrs)
    coords = {run: Field((run,), numbers, {"long_name": "run"}), **time_coordinates(study, grid)}
    record = {
        "view": "ensemble",
        "rtol": rtol,
        "runs": count,
        "seed": seed if seed < 2**63 else str(seed),
        "random": " ".join(chance.kinds),
        **({"jumps": chance.jumps} if chance.jumps else {}),
        **({"dt": "adaptive" if dt is None else float(dt)} if chance.has_steps else {}),
    }
    infected = study.program.infected
    if infected and _counts_individuals(chance) and not any(ref.subscripts for ref in infected):
        record["infected"] = " ".join(dict.fromkeys(ref.name for ref in infected))
    return study.result("simulate", fields, coords, failures, record)


def _counts_individuals(chance: Randomness) -> bool:
    return chance.jumps is not None or "chance" in chance.kinds


def _kept(study: Study, keep: Any, chance: Randomness) -> tuple[tuple[str, ...], list[str]]:
    """The user's names, and ours about the outbreak."""
    counted = study.program.infected and _counts_individuals(chance)
    ours = {study.own(name): name for name in _OUTBREAK} if counted else {}
    if keep is None:
        return kept_names(study, None), list(ours.values())
    asked = list(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
    outbreak = [name for shown, name in ours.items() if shown in asked]
    others = [name for name in asked if not (isinstance(name, str) and name in ours)]
    return kept_names(study, others) if others or not outbreak else (), outbreak


def _course(
    study: Study, names: tuple[str, ...], outbreak: bool, Rt: bool, chance: Randomness, grid: Array
) -> RandomCourse:
    reach = time_reach(study, grid)
    room = max(1024, 2 ** len(grid).bit_length()) if chance.has_steps else 1

    def make() -> RandomCourse:
        outputs = {name: study.equations.results[name] for name in names}
        outputs |= {STATE: study.equations.state} if Rt else {}
        return RandomCourse(study, outputs, chance, reach, room, outbreak)

    return study.build(("random course", names, outbreak, Rt, chance, reach, room), make)


def _steps(
    study: Study, course: RandomCourse, chance: Randomness, grid: Array, dt: float | None
) -> dict[Node, Array]:
    if not chance.has_steps:
        return {}
    span = grid[-1] - study.equations.start
    if dt is not None and span > dt * limits.JUMPS_IN_A_RUN:
        raise EpiError(
            f"`dt` = {dt:g} makes {span / dt:,.0f} steps, and the limit is {limits.JUMPS_IN_A_RUN:,}."
        )
    padded = np.full(course.inputs.times.shape, np.inf)
    padded[: len(grid)] = grid
    longest = (span / _FEWEST_STEPS or 1.0) if dt is None else dt
    return {course.inputs.longest: np.array(float(longest)), course.inputs.times: padded}


def _run(
    study: Study,
    course: RandomCourse,
    shared: dict[Node, Array],
    keys: Array,
    numbers: np.ndarray,
    grid: Array,
    rtol: float,
) -> tuple[dict[str, Array], dict[int, EpiError]]:
    """Arrays with axes for members and runs. One run that fails makes its whole member NaN."""
    stored: dict[str, Array] = {}
    failures: dict[int, EpiError] = {}
    total, size = study.size * len(keys), _block_size(study, course, len(grid), len(keys))
    for first in progress.track(range(0, total, size), "Running"):
        members, runs = np.divmod(np.arange(first, min(first + size, total)), len(keys))
        values = study.workspace.values(study.batch, slice(int(members[0]), int(members[-1]) + 1))
        values = select_members(values, members - members[0] if members[-1] > members[0] else 0)
        values |= {**shared, course.inputs.key: keys[runs]}
        outputs, failed = course.run(study, values, grid, rtol)
        for row, error in sorted(failed.items()):
            named = type(error)(f"{error} (Run {numbers[runs[row]]}.)") if total > 1 else error
            failures.setdefault(int(members[row]), named)
        if failures and not study.batch.axes:
            raise failures[0]
        if PEAK in outputs:
            outputs[INFECTED] = (outputs[INFECTED][:, -1] < 1).astype(float)
            outputs[PEAK] = outputs[PEAK].max(axis=1)
        if STATE in outputs:
            from epidsl.analysis.reproduction import effective_reproduction

            outputs[STATE] = effective_reproduction(study, outputs[STATE], grid, values)
        for name, array in outputs.items():
            if name not in stored:
                stored[name] = array if size >= total else np.empty((total, *array.shape[1:]))
            if size < total:
                stored[name][first : first + size] = array
    stored = {n: x.reshape(study.size, len(keys), *x.shape[1:]) for n, x in stored.items()}
    for name in stored if failures else ():
        stored[name] = np.require(stored[name], requirements="W")
        stored[name][list(failures)] = np.nan
    return stored, failures


def _block_size(study: Study, course: RandomCourse, times: int, runs: int) -> int:
    """Runs to do at once: few enough to bound memory, and to show progress on many."""
    outputs = times * sum(node.size for node in course.outputs.values())
    varied = (study.workspace.inputs[n].size for n, s in study.batch.settings.items() if s.dims)
    footprint = outputs + 4 * course.dynamics.state.size + sum(varied)
    return max(1, min(_BLOCK_NUMBERS // footprint, max(4096, study.size * runs // 8), 65_536))


def _nothing_is_random(study: Study) -> str:
    hint = ' To make its flows random, add jumps="exact" or "leap".' if study.program.flows else ""
    return f"The model has no `chance`, `~` or `noise`, so all the runs are the same.{hint}"
