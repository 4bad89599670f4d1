"""The loops over members for functions and iterations."""

from epidsl_native.llvm.control import forever, give_if, when
from epidsl_native.llvm.routines import shared
from epidsl_native.llvm.values import Code, Int, Reals
from epidsl_native.runtime.worker import Outcome, Worker, call_stage, record_row, take_member


class Loop(Worker):
    """`state` and `spare` take turns. `phase` is 0 between members, and then counts their passes."""

    initial: Code
    finished: Code
    advance: Code
    state: Reals
    spare: Reals
    limit: Int
    advance_work: Int


@shared
def evaluate(worker: Worker) -> Int:
    with forever():
        give_if(~take_member(worker), Outcome.FINISHED)
        record_row(worker, worker.batch.members, worker.member, 0.0, worker.frame)
        give_if(worker.fuel <= 0, Outcome.OUT_OF_FUEL)


@shared
def iterate(loop: Loop) -> Int:
    with forever():
        with when(loop.phase == 0):
            give_if(~take_member(loop), Outcome.FINISHED)
            call_stage(loop, loop.initial, 0.0, loop.spare, loop.state)
            loop.phase = 1
        call_stage(loop, loop.finished, 0.0, loop.state, loop.spare)
        done = (loop.spare[0] != 0) | (loop.phase > loop.limit)
        with when(done):
            record_row(loop, loop.batch.members, loop.member, 0.0, loop.state)
            loop.phase = 0
        with when(~done):
            call_stage(loop, loop.advance, 0.0, loop.state, loop.spare)
            loop.state, loop.spare = loop.spare, loop.state
            loop.phase += 1
            loop.fuel -= loop.advance_work
        give_if(loop.fuel <= 0, Outcome.OUT_OF_FUEL)
