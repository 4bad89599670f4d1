"""The native backend: graphs compiled to machine code by LLVM, through the optional llvmlite."""

from __future__ import annotations

import importlib.util
import os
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
        start = 0.12 if job.kind == "system" else 0.08
        compiling = job.problems * (0.005 + 1.5e-4 * job.nodes)
        each = 1e-8 + 4e-10 * job.operations
        threads = min(job.members, os.cpu_count() or 1)
        return start + compiling + job.members * job.evaluations * each / max(threads, 1)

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
