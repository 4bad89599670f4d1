"""What a run hands back: its outputs, and how it ended."""

import math

from epidsl_native.llvm.control import give_if, span
from epidsl_native.llvm.routines import routine
from epidsl_native.llvm.values import Int, Real, Reals, real
from epidsl_native.runtime.run import Phase, Run
from epidsl_native.runtime.worker import record_row

STATUS, TIME, RECORDED, STATE = range(4)
"""The columns of `Batch.endings`. The memory follows the state."""


@routine
def next_output(run: Run) -> Real:
    give_if(run.recorded == run.batch.time_count, math.inf)
    return run.batch.times[run.recorded]


@routine
def record(run: Run, time: Real, state: Reals) -> None:
    count = run.batch.time_count
    record_row(run, run.batch.members * count, run.member * count + run.recorded, time, state)
    for i in span(0, run.recalled_size):
        run.recalled[i] = run.remembered[i]
    run.recorded += 1


@routine
def finish(run: Run, status: Int) -> None:
    row = run.batch.endings + run.member * (STATE + run.size + run.memory_size)
    row[STATUS], row[TIME], row[RECORDED] = real(status), run.time, real(run.recorded)
    for i in span(0, run.size):
        row[STATE + i] = run.state[i]
    for i in span(0, run.memory_size):
        row[STATE + run.size + i] = run.memory[i]
    run.phase = Phase.IDLE
