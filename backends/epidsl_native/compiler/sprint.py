"""The stage that makes the jumps of a `convoy`: a system's scalar graphs, on vectors."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from epidsl.ir import graph
from epidsl.ir.node import Node, ordered
from epidsl.ir.operations import ELEMENTWISE, RANDOM
from epidsl.ir.problems import System
from epidsl_native.compiler.elementwise import compute, is_inline, maximum
from epidsl_native.llvm.control import Variable, forever
from epidsl_native.llvm.values import Real, Reals, any_lane, constant, pack, real, splat, unpack
from epidsl_native.runtime.convoy import WIDTH, Row, may_jump
from epidsl_native.runtime.special import log_of_normal

_MOST_CELLS, _MOST_NODES = 200, 3000


@dataclass(frozen=True)
class Sprint:
    """`cells` are the elements of the memory, and `slots` where the frame holds what else is read."""

    system: System
    jump: list[Node]
    cells: list[Node]
    slots: dict[Node, int]

    @classmethod
    def of(cls, system: System, offsets: Mapping[Node, int]) -> Sprint | None:
        """None unless the system is small, only jumps, and draws nothing but uniform numbers."""
        size = system.memory.size
        if system.state.size or system.guards.size or not 0 < size <= _MOST_CELLS:
            return None
        jump = [graph.item(system.jump_memory, k) for k in range(size)]
        cells = [graph.item(system.memory, k) for k in range(size)]
        slots = {}
        for node in ordered([*jump, system.next_stop], offsets):
            if node in offsets and not node.shape:
                slots[node] = offsets[node]
            elif node.op == "item" and node.args[0] in offsets:
                slots[node] = offsets[node.args[0]] + node.data
        given = {system.time, *cells, *slots}
        steps = [n for n in ordered([*jump, system.next_stop], given) if n not in given]
        suits = (
            len(steps) < _MOST_NODES
            and all(not n.shape and (n.op == "const" or n.op in ELEMENTWISE) for n in steps)
            and RANDOM.intersection(node.op for node in steps) == {"uniform"}
            # `plan` computes the stop too, and must agree to the last bit.
            and RANDOM.isdisjoint(node.op for node in ordered([system.next_stop], given))
        )
        return cls(system, jump, cells, slots) if suits else None

    def write(self, most_rounds: Real, table: Reals) -> None:
        def row(number: int) -> Real:
            return table[number * WIDTH, WIDTH]

        memory = [Variable(row(Row.MEMORY + k)) for k in range(len(self.cells))]
        time, stop, rounds = Variable(row(Row.STOP)), Variable(row(Row.STOP)), Variable(0.0)
        with forever() as leave_if:
            time.value = now = stop.value
            known = {node: row(Row.MEMORY + len(memory) + k) for k, node in enumerate(self.slots)}
            known[self.system.time] = now
            before = dict(zip(self.cells, (cell.value for cell in memory), strict=True))
            after = dict(zip(self.cells, _computed(self.jump, known | before), strict=True))
            for cell, value in zip(memory, after.values(), strict=True):
                cell.value = value
            stop.value = maximum(_computed([self.system.next_stop], known | after)[0], now)
            rounds.value += 1
            goes_on = may_jump(stop.value, row(Row.NEXT_OUTPUT), self.system.slack)
            leave_if(any_lane((row(Row.LIVE) != 0) & ~goes_on) | (rounds.value >= most_rounds))
        results = {Row.ROUNDS: rounds, Row.TIME: time, Row.STOP: stop}
        for number, result in (*results.items(), *enumerate(memory, Row.MEMORY)):
            table[number * WIDTH, WIDTH] = result.value


def _computed(outputs: Sequence[Node], values: dict[Node, Any]) -> list[Real]:
    for node in ordered(outputs, set(values)):
        if node in values:
            continue
        args = [values[arg] for arg in node.args]
        if node.op == "const":
            values[node] = splat(constant(float(node.data)), WIDTH)
        elif is_inline(node) or node.op == "uniform":
            values[node] = compute(node, args)
        elif node.op == "log" and node.args[0].op == "uniform":
            values[node] = log_of_normal(*args)
        else:
            lanes = zip(*map(unpack, args), strict=True)
            values[node] = pack([compute(node, scalars) for scalars in lanes])
    return [real(values[node]) for node in outputs]
