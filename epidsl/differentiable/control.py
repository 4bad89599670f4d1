"""`control` as a JAX function. The search and its implicit derivatives both run on the host."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from epidsl.analysis.control.answers import answers, checked_times
from epidsl.analysis.control.envelope import objective_slopes, set_apart
from epidsl.analysis.control.problem import problem_of
from epidsl.analysis.control.search import LARGEST_FOR_NEWTON
from epidsl.analysis.control.tangents import path_slopes
from epidsl.analysis.study import Study
from epidsl.backend import Values, member_count
from epidsl.differentiable.host import on_host
from epidsl.errors import EpiError
from epidsl.ir.expressions import Array
from epidsl.ir.node import Node
from epidsl.results.settings import known_name, suggestion

_MOST_SLOPES = 5e7


def traced(
    study: Study, times: Any = None, method: str = "auto", keep: Sequence[str] | None = None
) -> Callable[[Mapping[Node, Any]], dict[str, Any]]:
    """All is NaN where there is no optimum, or the search does not converge."""
    problem, grid = problem_of(study), checked_times(study, times, method)
    objective = study.own("objective")
    shapes = {objective: (), **{n: (len(grid), *x.shape) for n, x in problem.shown.items()}}
    kept = _kept(keep, shapes)
    inputs = study.equations.parameters.inputs
    ends = np.cumsum([0, *(node.size for node in problem.shown.values())])
    spans = {name: slice(*ends[at : at + 2]) for at, name in enumerate(problem.shown)}

    def search(varied: tuple[str, ...], values: Values) -> list[Array]:
        """The kept outputs, and then if any parameter is varied, their derivatives."""
        twin, count = problem_of(study, varied), member_count(values)
        found = {name: np.full((count, *shapes[name]), np.nan) for name in kept}
        slopes = {name: np.full((count, twin.nudge.size, *shapes[name]), np.nan) for name in kept}
        for member, answer in enumerate(answers(study, set_apart(study, values), grid, method)):
            if isinstance(answer, EpiError) or answer.doubt:
                continue
            outputs = {**answer.trial.shown, objective: problem.sign * answer.trial.cost}
            with np.errstate(all="ignore"):
                paths = (
                    path_slopes(answer.plan, twin, grid)
                    if varied and kept != [objective]
                    else np.empty(0)
                )
                for name in kept:
                    found[name][member] = outputs[name]
                    if varied and name == objective:
                        slopes[name][member] = objective_slopes(answer.plan, twin)
                    elif varied:
                        slopes[name][member] = paths[..., spans[name]].reshape(-1, *shapes[name])
        return [*found.values(), *(slopes.values() if varied else ())]

    def function(values: Mapping[Node, Any]) -> dict[str, Any]:
        moving = [name for name, node in inputs.items() if isinstance(values[node], jax.Array)]

        def run(arrays: Sequence[Any], varied: tuple[str, ...]) -> list[Any]:
            size = sum(inputs[name].size for name in varied)
            results = [shapes[name] for name in kept]
            results += [(size, *shape) for shape in results if varied]
            given = {**values, **{inputs[name]: x for name, x in zip(moving, arrays, strict=True)}}
            return list(on_host(functools.partial(search, varied), results, given))

        @jax.custom_jvp
        def solve(*arrays: Any) -> list[Any]:
            return run(arrays, ())

        def slopes(arrays: Sequence[Any], tangents: Sequence[Any]) -> tuple[list[Any], list[Any]]:
            changes = {
                n: x
                for n, x in zip(moving, tangents, strict=True)
                if not isinstance(x, SymbolicZero)
            }
            change = jnp.concatenate([jnp.ravel(x) for x in changes.values()])
            if kept != [objective]:
                _check_size(
                    problem.state.size + problem.control.size, change.size * len(grid) * ends[-1]
                )
            found = run(arrays, tuple(changes))
            tainted = _first_order_only(*arrays)
            return (
                [x + tainted for x in found[: len(kept)]],
                [jnp.tensordot(change, x + tainted, 1) for x in found[len(kept) :]],
            )

        solve.defjvp(slopes, symbolic_zeros=True)
        return dict(zip(kept, solve(*(values[inputs[name]] for name in moving)), strict=True))

    return function


@jax.custom_jvp
def _first_order_only(*arrays: Any) -> Any:
    """0. What comes from the host is a constant, so a second derivative would silently be 0 too."""
    return jnp.zeros(())


@_first_order_only.defjvp
def _refuse(arrays: Any, tangents: Any) -> Any:
    raise EpiError('differentiable("control") has first derivatives only.')


def _kept(keep: Sequence[str] | None, known: Mapping[str, Any]) -> list[str]:
    names = []
    for name in known if keep is None else [keep] if isinstance(keep, str) else keep:
        if (meant := known_name(name, known)) is None:
            raise EpiError(
                f"`keep` names `{name}`, which `control` does not give. {suggestion(name, known)}"
            )
        names.append(meant)
    if not names:
        raise EpiError('`keep` is empty. Name at least one output, such as "objective".')
    return list(dict.fromkeys(names))


def _check_size(unknowns: int, slopes: int) -> None:
    if unknowns > LARGEST_FOR_NEWTON or slopes > _MOST_SLOPES:
        raise EpiError(
            "There are too many states or parameters to differentiate the optimal trajectories. "
            'Pass keep=["objective"], whose derivative is cheap at any size.'
        )
