"""Several runs that only jump, side by side in the lanes of vectors.

A jump of a small model is one short chain of operations, each waiting for the last, so eight runs
take little longer than one. Each lane is an ordinary `Run`, which `timeline` begins, records and
ends. In between, the stage `sprint` makes the jumps of all lanes until one has more to do than jump.
"""

import enum

from epidsl.backend import Status
from epidsl_native.llvm.control import Variable, forever, give, give_if, span, when
from epidsl_native.llvm.routines import routine, shared
from epidsl_native.llvm.values import Code, Int, Ints, Real, Reals, integer, lesser, real
from epidsl_native.runtime.reports import finish, next_output
from epidsl_native.runtime.run import Phase, Run
from epidsl_native.runtime.timeline import begin, plan
from epidsl_native.runtime.worker import Outcome, Worker, call_stage, take_member

WIDTH = 8
_LONGEST_SPRINT = 4096


class Row(enum.IntEnum):
    """The rows of the table that `sprint` works on, with a column for each lane."""

    ROUNDS = 0
    LIVE = 1
    TIME = 2
    STOP = 3
    NEXT_OUTPUT = 4
    MEMORY = 5
    """The first of the memory. After that come the numbers that are read from the frame."""


class Convoy(Worker):
    """`slots` says where in a frame the last rows of `table` are."""

    sprint: Code
    lanes: Ints
    table: Reals
    slots: Ints
    slot_count: Int
    frame_size: Int


def may_jump(stop: Real, next_output: Real, slack: Real) -> Real:
    return stop - slack <= next_output


@shared
def drive(convoy: Convoy) -> Int:
    with when(convoy.member < 0):
        _line_up(convoy)
    with forever():
        rounds, live = Variable(_LONGEST_SPRINT), Variable(0)
        for lane in span(0, WIDTH):
            run, column = Run.at(convoy.lanes[lane]), convoy.table + lane
            stop, output = (column[row * WIDTH] for row in (Row.STOP, Row.NEXT_OUTPUT))
            is_ready = (run.phase == Phase.JUMPING) & may_jump(stop, output, run.slack)
            with when((column[Row.LIVE * WIDTH] != 0) & ~(is_ready & (run.stops < run.most_stops))):
                _serve(convoy, run, column)
            with when(column[Row.LIVE * WIDTH] != 0):
                rounds.value, live.value = lesser(rounds.value, run.most_stops - run.stops), 1
        give_if(live.value == 0, Outcome.FINISHED)
        call_stage(convoy, convoy.sprint, real(rounds.value), convoy.frame, convoy.table)
        done = integer(convoy.table[Row.ROUNDS * WIDTH])
        for lane in span(0, WIDTH):
            run = Run.at(convoy.lanes[lane])
            run.stops += done
            convoy.fuel += run.fuel - done * run.jump_work
            run.fuel = 0
        give_if(convoy.fuel <= 0, Outcome.OUT_OF_FUEL)


@routine
def _line_up(convoy: Convoy) -> None:
    convoy.member = 0
    for lane in span(0, WIDTH):
        run = Run.at(convoy.lanes[lane])
        run.batch, run.member, run.phase = convoy.batch, -1, Phase.IDLE
        run.next_member = run.claim_end = 0
        for i in span(0, convoy.frame_size):
            run.frame[i] = convoy.frame[i]
        convoy.table[lane + Row.LIVE * WIDTH] = 1.0


@routine
def _serve(convoy: Convoy, run: Run, column: Reals) -> None:
    """Do all that a lane needs before its next jump, which may be one of the next member."""
    memory = column + Row.MEMORY * WIDTH
    with when(run.phase == Phase.JUMPING):
        run.time, run.phase = column[Row.TIME * WIDTH], Phase.PLANNING
        for i in span(0, run.memory_size):
            run.memory[i] = memory[i * WIDTH]
    with forever() as leave_if:
        with when(run.phase == Phase.IDLE):
            with when(~take_member(run)):
                column[Row.LIVE * WIDTH] = 0.0
                give()
            begin(run)
            for i in span(0, run.memory_size):
                memory[i * WIDTH] = run.memory[i]
            for i in span(0, convoy.slot_count):
                memory[(run.memory_size + i) * WIDTH] = run.frame[convoy.slots[i]]
        plan(run)
        with when((run.phase == Phase.JUMPING) & (run.stops >= run.most_stops)):
            run.time = run.stop
            finish(run, Status.TOO_MANY_STOPS)
        leave_if(run.phase == Phase.JUMPING)
    column[Row.STOP * WIDTH], column[Row.NEXT_OUTPUT * WIDTH] = run.stop, next_output(run)
