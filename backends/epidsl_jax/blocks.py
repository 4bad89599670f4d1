"""The program that XLA compiles: it works through a block of members, and can pause anywhere."""

from __future__ import annotations

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from epidsl.ir.problems import System
from epidsl_jax.emit import Scope, joined
from epidsl_jax.kernels import as_kernel
from epidsl_jax.layout import BUDGET, HEADER, IS_PAUSED, MEMBER, MEMBERS, Layout, Problem, split
from epidsl_jax.machines import Machine, design
from epidsl_jax.runs import Schedule


def lower(problem: Problem, layout: Layout, stiff: bool, device: Any) -> jax.stages.Lowered:
    """From the cursors, the members' own values, the schedule and the shared values, to the new
    cursors, the rows of outputs and the summaries of the members that finished.
    """
    plan = design(problem, problem.state.size if stiff and isinstance(problem, System) else 0)

    def machine(own: Array, schedule: Array, shared: list[Array]) -> Machine:
        arrays = [*split(own, layout.own), *shared]
        scope = Scope(dict(zip(layout.own + layout.shared, arrays, strict=True)))
        return plan(scope, Schedule(schedule[2:], schedule[0].astype(int), schedule[1]))

    def lane(cursor: Array, own: Array, schedule: Array, shared: list[Array]) -> tuple[Array, ...]:
        header = cursor[:HEADER].astype(int)

        def work(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            member, budget, is_paused, row, run, rows, summaries = carry
            worker = machine(own[member], schedule, shared)
            run = jax.tree.map(lambda a, b: jnp.where(is_paused, a, b), run, worker.start())
            run, rows, row, budget = worker.advance(run, rows, row, budget)
            summaries = lax.dynamic_update_index_in_dim(summaries, worker.summary(run), member, 0)
            is_over = jnp.asarray(worker.is_over(run))
            return member + is_over, budget, ~is_over, row, run, rows, summaries

        def goes_on(carry: tuple[Any, ...]) -> Array:
            return (carry[0] < header[MEMBERS]) & (carry[1] > 0) & (carry[3] < layout.rows)

        parts = split(cursor[HEADER:], run_parts)
        run = jax.tree.map(
            lambda a, b: a.astype(b.dtype), jax.tree.unflatten(run_tree, parts), blank
        )
        rows = jnp.zeros((layout.rows, layout.row_size))
        summaries = jnp.zeros((layout.members, layout.summary_size))
        start = (header[MEMBER], header[BUDGET], header[IS_PAUSED] != 0, 0, run, rows, summaries)
        member, budget, is_paused, row, run, rows, summaries = lax.while_loop(goes_on, work, start)
        cursor = joined([member, header[MEMBERS], budget, is_paused, row, *jax.tree.leaves(run)])
        return cursor, rows, summaries

    def block(cursors: Array, own: Array, schedule: Array, shared: list[Array]) -> Any:
        if layout.lanes > 1:
            return jax.vmap(lane, (0, 0, None, None))(cursors, own, schedule, shared)
        results = as_kernel(lane, with_options=True)(cursors[0], own[0], schedule, shared)
        return tuple(result[None] for result in results)

    def array(*shape: int) -> jax.ShapeDtypeStruct:
        sharding = jax.sharding.SingleDeviceSharding(device)
        return jax.ShapeDtypeStruct(shape, np.float64, sharding=sharding)

    width = sum(node.size for node in layout.own)
    common = array(2 + layout.times), [array(*node.shape) for node in layout.shared]
    blank = jax.eval_shape(lambda *args: machine(*args).start(), array(width), *common)
    run_parts, run_tree = jax.tree.flatten(blank)
    cursors = array(layout.lanes, HEADER + sum(part.size for part in run_parts))
    return jax.jit(block).lower(cursors, array(layout.lanes, layout.members, width), *common)
