"""What each thread needs to take members from a batch and call a problem's stages."""

import enum

from epidsl_native.llvm.control import give_if, span, when
from epidsl_native.llvm.routines import Record, routine
from epidsl_native.llvm.values import Code, Flag, Int, Ints, Real, Reals, call, constant, lesser

ROWS, ROW, FRAME_HEADER = 0, 1, 2
"""A frame starts with two integers: how many rows the outputs have, and which is being filled."""


class Outcome(enum.IntEnum):
    """Why native code came back to Python. Unless it has finished, calling it again goes on."""

    FINISHED = 0
    OUT_OF_FUEL = 1
    NEEDS_JACOBIAN = 2


class Batch(Record):
    """One call, shared by its threads. `varied` has a row for each member, which goes to `slots`."""

    claimed: Int
    members: Int
    varied: Reals
    slots: Ints
    width: Int
    outputs: Reals
    times: Reals
    time_count: Int
    rtol: Real
    endings: Reals


class Worker(Record):
    """`fuel` is the work, in `schedule.work_of`'s units, left before Python may see to Ctrl-C."""

    batch: Batch
    fuel: Int
    phase: Int
    member: Int
    next_member: Int
    claim_end: Int
    claim_size: Int
    frame: Reals
    scratch: Reals
    constants: Reals
    memory: Reals
    share: Code
    prepare: Code
    record: Code
    prepare_work: Int
    record_work: Int


def call_stage(worker: Worker, stage: Code, time: Real, state: Reals, out: Reals) -> None:
    shared = worker.frame, worker.scratch, worker.constants
    call(stage.text, "void", [*shared, constant(time), state, worker.memory, out])


def record_row(worker: Worker, rows: Int, row: Int, time: Real, state: Reals) -> None:
    header = Ints(worker.frame.text)
    header[ROWS], header[ROW] = rows, row
    call_stage(worker, worker.record, time, state, worker.batch.outputs)
    worker.fuel -= worker.record_work


@routine
def take_member(worker: Worker) -> Flag:
    """Load the next member's parameters, if one is left. `member` is -1 before the first."""
    batch, frame = worker.batch, worker.frame
    with when(worker.next_member >= worker.claim_end):
        worker.next_member = Ints(batch.text).fetch_and_add(worker.claim_size)
        worker.claim_end = lesser(worker.next_member + worker.claim_size, batch.members)
        give_if(worker.next_member >= worker.claim_end, False)
    with when(worker.member < 0):
        call_stage(worker, worker.share, 0.0, frame, frame)
    worker.member = worker.next_member
    worker.next_member += 1
    row = batch.varied + worker.member * batch.width
    for column in span(0, batch.width):
        frame[batch.slots[column]] = row[column]
    call_stage(worker, worker.prepare, 0.0, frame, frame)
    worker.fuel -= worker.prepare_work + batch.width
    return True
