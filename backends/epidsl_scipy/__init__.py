"""The SciPy backend: generated Python or NumPy around SciPy's integrators, with nothing to wait for."""

from __future__ import annotations

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from epidsl.backend import Evaluator, Integrator, Job
    from epidsl.ir.problems import Function, Iteration, System


class ScipyBackend:
    name = "scipy"

    def is_available(self) -> bool:
        return True

    def cost(self, job: Job) -> float:
        as_arrays = 1.5e-6 * job.nodes + 2e-9 * job.operations
        if job.kind == "system":
            once = min(as_arrays, 1e-6 + 4e-8 * job.operations)
            return 0.35 + job.members * (1e-4 + job.evaluations * once)
        return job.evaluations * (as_arrays + 2e-9 * job.operations * job.members)

    def function(self, function: Function) -> Evaluator:
        from epidsl_scipy.batches import compile_function

        return compile_function(function)

    def iteration(self, iteration: Iteration) -> Evaluator:
        from epidsl_scipy.batches import compile_iteration

        return compile_iteration(iteration)

    def system(self, system: System) -> Integrator:
        from epidsl_scipy.runs import CompiledSystem

        return CompiledSystem(system)


backend = ScipyBackend()
