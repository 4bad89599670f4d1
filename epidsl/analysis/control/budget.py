"""A bound on the work for one member, in counts, so that it is the same on every machine."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

from epidsl.analysis.control.starts import Solver
from epidsl.analysis.control.transcription import Plan, Run, Start, Transcription

MOST_WORK = 1e9
"""Iterations times steps times the numbers that a step holds."""

_LEAST_NUMBERS = 100
_FEWEST_ITERATIONS = 10


@dataclass(eq=False)
class Budget:
    """A solver that stops when the work is used up. A step holds its size to this `power` of numbers."""

    solver: Solver
    power: int
    spent: float = 0.0

    def __call__(
        self,
        on: Transcription,
        start: Start,
        tolerance: float,
        is_known: Callable[[Run], bool] | None,
    ) -> Plan | None:
        allowed = max(self._affordable(on), _FEWEST_ITERATIONS)
        plan = self.solver(on, replace(start, most_iterations=allowed), tolerance, is_known)
        self.spent += self._iteration(on) * (plan.iterations if plan else _FEWEST_ITERATIONS)
        return plan

    def allows(self, on: Transcription) -> bool:
        return self._affordable(on) >= _FEWEST_ITERATIONS

    def _affordable(self, on: Transcription) -> int:
        """No one search takes more than half of what is left."""
        return int((MOST_WORK - self.spent) / 2 / self._iteration(on))

    def _iteration(self, on: Transcription) -> int:
        return len(on.mesh) * max(on.problem.size**self.power, _LEAST_NUMBERS)
