"""The native backend: graphs compiled to machine code by LLVM, through the optional llvmlite."""

from __future__ import annotations

import importlib.util
from typing import TYPE_CHECKING

from epidsl.extras import require

if TYPE_CHECKING:
    from epidsl.backend import Evaluator, Integrator, Job
    from epidsl.ir.problems import Function, Iteration, System


class NativeBackend:
    name = "native"

    def is_available(self) -> bool:
        return importlib.util.find_spec("llvmlite") is not None

    def cost(self, job: Job) -> float:
        """With the runtime already in the disk cache, and two cores."""
        start = 0.12 if job.kind == "system" else 0.08
        as_scalars, as_loops = 1e-4 * job.nodes + 1e-4 * job.operations, 1e-3 * job.nodes
        compiling = job.problems * (0.01 + min(as_scalars, as_loops))
        running = job.members * job.evaluations * (2e-8 + 2e-10 * job.operations)
        return start + compiling + running / (2 if job.members > 1 else 1)

    def function(self, function: Function) -> Evaluator:
        _require_llvm()
        from epidsl_native.evaluators import Evaluator

        return Evaluator(function)

    def iteration(self, iteration: Iteration) -> Evaluator:
        _require_llvm()
        from epidsl_native.evaluators import Evaluator

        return Evaluator(iteration)

    def system(self, system: System) -> Integrator:
        _require_llvm()
        from epidsl_native.integrators import Integrator

        return Integrator(system)


def _require_llvm() -> None:
    require("llvmlite", "native", "The native backend")


backend = NativeBackend()
