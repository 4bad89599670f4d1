"""A run from stop to stop, as `ir.problems.System` describes it. `stretch` integrates in between."""

import math

from epidsl.backend import Status
from epidsl_native.llvm.control import Variable, forever, give, give_if, span, when
from epidsl_native.llvm.routines import routine, shared
from epidsl_native.llvm.values import Int, greater, lesser, select
from epidsl_native.runtime import stretch
from epidsl_native.runtime.reports import finish, next_output, record
from epidsl_native.runtime.run import Phase, Run
from epidsl_native.runtime.worker import Outcome, call_stage, take_member


@shared
def integrate(run: Run) -> Int:
    with forever():
        with when(run.phase == Phase.IDLE):
            give_if(~take_member(run), Outcome.FINISHED)
            begin(run)
        with when(run.phase == Phase.PLANNING):
            plan(run)
        with when((run.phase == Phase.STEPPING) | (run.phase == Phase.TURNING_STIFF)):
            give_if(~stretch.advance.call_at(run.step, run), Outcome.NEEDS_JACOBIAN)
        with when(run.phase == Phase.JUMPING):
            _jump(run)
        give_if(run.fuel <= 0, Outcome.OUT_OF_FUEL)


def _spare_number(run: Run) -> Int:
    return run.padded + run.memory_size


@routine
def begin(run: Run) -> None:
    batch = run.batch
    call_stage(run, run.initial, 0.0, run.state, run.spare)
    run.time = run.spare[_spare_number(run)]
    for i in span(0, run.recalled_size):
        run.recalled[i] = 0.0
    run.stops = run.recorded = 0
    run.end = run.time
    with when(batch.time_count > 0):
        run.end = batch.times[batch.time_count - 1]
    stretch.forget(run)
    _adopt_spare(run)


def _adopt_spare(run: Run) -> None:
    run.state, run.spare = run.spare, run.state
    run.memory = run.state + run.padded
    run.phase = Phase.PLANNING
    poison = Variable(0.0)
    for i in span(0, run.size):
        poison.value += run.state[i] * 0
    with when(poison.value != 0):
        finish(run, Status.STALLED)


@routine
def plan(run: Run) -> None:
    call_stage(run, run.next_stop, run.time, run.state, run.spare + _spare_number(run))
    stop = run.spare[_spare_number(run)]
    with when(stop != stop):
        finish(run, Status.HALTED)
        give()
    run.stop = greater(stop, run.time)
    run.target = lesser(run.stop, greater(run.end, run.time))
    moves = (run.target > run.time) & (run.size + run.guard_count > 0)
    latest = select(moves, run.time, math.inf)
    with forever() as leave_if:
        time = next_output(run)
        leave_if(~((time <= latest) & (time < run.stop - run.slack)))
        record(run, time, run.state)
    with when(run.recorded == run.batch.time_count):
        run.time = greater(run.end, run.time)
        finish(run, Status.DONE)
        give()
    run.phase = Phase.JUMPING
    with when(moves):
        stretch.begin.call_at(run.restart, run)


@routine
def _jump(run: Run) -> None:
    run.time = run.stop
    with when(run.stops >= run.most_stops):
        finish(run, Status.TOO_MANY_STOPS)
        give()
    run.stops += 1
    call_stage(run, run.jump, run.time, run.state, run.spare)
    run.fuel -= run.jump_work
    _adopt_spare(run)
