"""Systems that only jump, with the members of a batch stepping together in NumPy."""

from __future__ import annotations

import numpy as np

from epidsl.backend import Solution, Status, Values, member_count, select_members
from epidsl.ir.expressions import Array
from epidsl.ir.interpreter import Interpreter, members_first, members_last
from epidsl.ir.node import invariants
from epidsl.ir.problems import System
from epidsl_scipy.batches import block_size, keep_members


class Lockstep:
    def __init__(self, system: System) -> None:
        self.system = system
        graphs = [system.next_stop, system.jump_memory, system.remembered, *system.outputs]
        variables = [system.time, system.memory]
        constants = invariants(graphs, [*variables, system.recalled])
        leaves = [*variables, *constants]
        self.prepare = Interpreter(
            system.parameters, [system.start, system.initial_memory, *constants]
        )
        self.next_stop = Interpreter(leaves, [system.next_stop])
        self.jump = Interpreter(leaves, [system.jump_memory])
        self.read = Interpreter([system.recalled, *leaves], [system.remembered, *system.outputs])
        self.size = block_size(graphs)

    def __call__(self, values: Values, times: Array) -> Solution:
        system, members = self.system, member_count(values, self.system.parameters)
        solution = Solution(
            [np.full((members, len(times), *node.shape), np.nan) for node in system.outputs],
            np.full(members, Status.TOO_MANY_STOPS, np.int64),
            np.empty(members),
            np.empty((members, 0)),
            np.empty((members, system.memory.size)),
        )
        for first in range(0, members, self.size):
            going = np.arange(first, min(first + self.size, members))
            self._run(select_members(values, going), going, times, solution)
        return solution

    def _run(self, values: Values, going: np.ndarray, times: Array, solution: Solution) -> None:
        system = self.system
        arrays = [members_last(node, values[node]) for node in system.parameters]
        time, memory, *constants = self.prepare(*arrays)
        recalled = np.zeros((system.recalled.size, len(going)))
        row = np.zeros(len(going), np.intp)
        jump_before = np.append(times + system.slack, np.inf)
        for _ in range(system.most_stops + 1):
            stop = np.maximum(self.next_stop(time, memory, *constants)[0], time)
            recorded = False
            while (due := np.flatnonzero(jump_before[row] < stop)).size:
                some = slice(None) if len(due) == len(going) else due
                before, *rest = keep_members([recalled, memory, *constants], some)
                recalled[:, some], *outputs = self.read(before, times[row[some]], *rest)
                for stored, output in zip(solution.outputs, outputs, strict=True):
                    stored[going[some], row[some]] = members_first(output, output.shape[-1])
                row[some] += 1
                recorded = True
            if (recorded and row.max() == len(times)) or np.isnan(stop.sum()):
                done = row == len(times)
                leaves = done | np.isnan(stop)
                solution.status[going[leaves]] = np.where(done, Status.DONE, Status.HALTED)[leaves]
                last_time, last_memory = keep_members([time, memory], leaves)
                solution.time[going[leaves]] = last_time
                solution.memory[going[leaves]] = last_memory.T
                going, row = going[~leaves], row[~leaves]
                if not going.size:
                    return
                stop, memory, recalled, *constants = keep_members(
                    [stop, memory, recalled, *constants], ~leaves
                )
            time = stop
            (memory,) = self.jump(time, memory, *constants)
        solution.time[going], solution.memory[going] = time, memory.T
