"""Exact derivatives and elasticities of an analysis's output, by each parameter."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl.analysis.implicit import FORMS, Implicit, implicit_form
from epidsl.analysis.simulate import kept_names, plain_course, time_coordinates
from epidsl.analysis.study import Study
from epidsl.analysis.trajectories import checked_rtol, output_times, time_reach
from epidsl.errors import EpiError, SolverError
from epidsl.ir import graph
from epidsl.ir.derivatives import jacobian, vjp
from epidsl.ir.expressions import Array
from epidsl.ir.lowering import element_name
from epidsl.ir.node import Node, ordered
from epidsl.ir.problems import Function, System
from epidsl.ir.sensitivities import with_sensitivities
from epidsl.ir.vectorize import vectorize
from epidsl.results.datasets import Field
from epidsl.results.settings import check_options, find_parameter, known_name, suggestion

if TYPE_CHECKING:
    import xarray as xr

_LARGEST_BY_DEFAULT = 400


@dataclass(frozen=True, eq=False)
class Slopes:
    """`value` has an axis for members, then `dims`. `derivative` has one for parameters between."""

    output: str
    value: Array
    derivative: Array
    dims: tuple[str, ...]
    failures: Mapping[int, EpiError]
    coords: Mapping[str, Field] = dataclasses.field(default_factory=dict)


def sensitivity(
    study: Study,
    analysis: str,
    output: str | None,
    parameters: Sequence[str] | None,
    options: Mapping[str, Any],
) -> xr.Dataset:
    names, notes = _chosen_parameters(study, parameters)
    study = Study(
        study.workspace.suited_to(dict.fromkeys(names)), study.batch, study.requested_backend
    )
    equations, program = study.equations, study.program
    if analysis in FORMS:
        slopes = _of_root(study, analysis, output, names, options)
    elif analysis in ("simulate", "control"):
        compute = _of_trajectory if analysis == "simulate" else _of_control
        check_options(analysis, compute, options, given=3)
        slopes = compute(study, output, names, **options)
    else:
        known = ["simulate", *FORMS, "control"]
        raise EpiError(f"sensitivity() has no analysis `{analysis}`. {suggestion(analysis, known)}")
    levels = study.build(
        ("levels", names), lambda: Function((graph.concat(map(equations.value, names)),))
    )
    (level,) = study.evaluate(levels, study.values)
    value = slopes.value
    with np.errstate(all="ignore"):
        relative = level.reshape(level.shape + (1,) * len(slopes.dims)) / value[:, None]
        elasticity = slopes.derivative * np.where(np.isfinite(relative), relative, np.nan) + 0.0
    dim = study.own("parameter")
    labels = [
        element_name(name, program.indices_of(name), element).replace('"', "")
        for name in names
        for element in range(equations.value(name).size)
    ]
    fields = {
        study.own("derivative"): Field((dim, *slopes.dims), slopes.derivative + 0.0),
        study.own("elasticity"): Field((dim, *slopes.dims), elasticity),
        study.own("value"): Field(slopes.dims, value, {"long_name": slopes.output}),
        study.own("parameter_value"): Field((dim,), level),
    }
    coords = {dim: Field((dim,), np.array(labels)), **slopes.coords}
    attrs = {"of": analysis, "output": slopes.output, "method": "local", "notes": notes}
    return study.result("sensitivity", fields, coords, slopes.failures, attrs)


def _chosen_parameters(study: Study, asked: Sequence[str] | None) -> tuple[tuple[str, ...], str]:
    left_out = []
    if asked is None:
        sizes = {p.name: math.prod(p.shape) for p in study.program.parameters}
        left_out = [name for name, size in sizes.items() if size > _LARGEST_BY_DEFAULT]
        asked = [name for name in sizes if name not in left_out]
    names = [
        find_parameter(study.program, n).name
        for n in ([asked] if isinstance(asked, str) else asked)
    ]
    if not names:
        raise EpiError("sensitivity() has no parameter to vary.")
    note = f"Large tables are left out unless `parameters` names them: {', '.join(left_out)}."
    return tuple(dict.fromkeys(names)), note if left_out else ""


def _nudged(study: Study, graphs: Iterable[Node], names: Sequence[str], nudge: Node) -> list[Node]:
    """The graphs with a part of `nudge` added to each parameter. What is computed from one follows."""
    graphs, added, offset = list(graphs), {}, 0
    for value in map(study.equations.value, names):
        added[value], offset = graph.part_of(nudge, offset, value.shape), offset + value.size
    new: dict[Node, Node] = {}
    for node in ordered(graphs):
        new[node] = graph.rebuild(node, [new[arg] for arg in node.args])
        if node in added:
            new[node] = new[node] + added[node]
    return [new[node] for node in graphs]


def _nudge_for(study: Study, names: Sequence[str]) -> Node:
    return graph.placeholder("nudge", (sum(study.equations.value(name).size for name in names),))


def _of_root(
    study: Study,
    analysis: str,
    output: str | None,
    names: tuple[str, ...],
    options: Mapping[str, Any],
) -> Slopes:
    form = implicit_form(study, analysis, options)
    if output is None and analysis in ("r0", "threshold"):
        output = next(iter(form.outputs))
    if (name := known_name(output, form.outputs)) is None:
        hint = suggestion(output or "", form.outputs)
        raise EpiError(f"`{analysis}` has no output {output!r} to differentiate. {hint}")
    located = form.locate(study, study.values)
    key = ("slopes", form.unknown, form.residual, form.outputs[name], names)
    nudge, function = study.build(key, lambda: _adjoint_slopes(study, form, name, names))
    point = {form.unknown: located.unknown, form.held: located.held, nudge: np.zeros(nudge.shape)}
    value, derivative = (
        np.array(np.broadcast_to(x, (study.size, *x.shape[1:])))
        for x in study.evaluate(function, study.values | point)
    )
    failures = dict(located.failures)
    for member in np.flatnonzero(~np.isfinite(derivative).reshape(study.size, -1).all(axis=1)):
        message = (
            f"`{name}` has no derivative here: it is infinite, or the solution is not isolated."
        )
        failures.setdefault(int(member), SolverError(message))
    value[list(failures)] = derivative[list(failures)] = np.nan
    dims = form.dims.get(name, study.labels.dims.get(name, ()) if value.ndim > 1 else ())
    return Slopes(name, value, derivative, dims, failures)


def _adjoint_slopes(
    study: Study, form: Implicit, name: str, names: Sequence[str]
) -> tuple[Node, Function]:
    nudge = _nudge_for(study, names)
    residual, output = _nudged(study, [form.residual, form.outputs[name]], names, nudge)
    weight = graph.placeholder("weight", output.shape)
    by_unknown, slope = vjp([(output, weight)], [form.unknown, nudge])
    if form.unknown.size:
        adjoint = graph.solve(graph.transpose(jacobian(residual, form.unknown)), by_unknown)
        slope -= vjp([(residual, adjoint)], [nudge])[0]
    weights = graph.const(np.eye(output.size).reshape(output.size, *output.shape))
    (rows,) = vectorize([slope], {weight: weights})
    return nudge, Function(
        (output, graph.reshape(graph.transpose(rows), nudge.shape + output.shape))
    )


def _of_trajectory(
    study: Study,
    output: str | None,
    names: tuple[str, ...],
    times: Any = None,
    rtol: float | None = None,
) -> Slopes:
    if output is None:
        raise EpiError('Name the output, as in sensitivity("simulate", "I").')
    grid, rtol, (name,) = output_times(study, times), checked_rtol(rtol), kept_names(study, output)
    course = plain_course(study, (name,), time_reach(study, grid))

    def make() -> tuple[Node, System]:
        nudge = _nudge_for(study, names)
        size = graph.apply("abs", graph.concat(map(study.equations.value, names)))
        size = graph.where(graph.apply("finite", size), size, 1)
        system = course.general.system
        system = dataclasses.replace(system, outputs=system.outputs[:1])
        system = system.transformed(lambda graphs: _nudged(study, graphs, names, nudge))
        system = with_sensitivities(system, {nudge: size * np.eye(nudge.size)})
        slope = system.outputs[1] / graph.reshape(size, size.shape + (1,) * system.outputs[0].ndim)
        return nudge, dataclasses.replace(system, outputs=(slope,))

    nudge, system = study.build(("sensitivities", course, names), make)
    study.check_result_size(
        2 * study.size * len(grid) * system.outputs[0].size, "Name fewer `parameters`."
    )
    study.choose_backend("system", 1000 * (1 + nudge.size))
    outputs, failures = course.run(study, study.values, grid, rtol)
    solution = study.integrate(system, study.values | {nudge: np.zeros(nudge.shape)}, grid, rtol)
    (slopes,) = solution.outputs
    derivative = np.array(np.broadcast_to(slopes, (study.size, *slopes.shape[1:])).swapaxes(1, 2))
    for member in np.flatnonzero(np.broadcast_to(solution.status, study.size)):
        failures.setdefault(
            int(member), SolverError(f"The derivatives of `{name}` grow without bound.")
        )
    derivative[list(failures)] = np.nan
    dims = (study.own("time"), *study.labels.dims[name])
    return Slopes(name, outputs[name], derivative, dims, failures, time_coordinates(study, grid))


def _of_control(study: Study, output: str | None, names: tuple[str, ...], **options: Any) -> Slopes:
    from epidsl.analysis.control import derivatives

    name = output or "objective"
    value, by_name = derivatives(study, name, list(names), **options)
    derivative = np.concatenate([by_name[n].reshape(len(value), -1) for n in names], axis=1)
    error = SolverError("No optimal control was found; control() says why.")
    return Slopes(
        name, value, derivative, (), dict.fromkeys(map(int, np.flatnonzero(np.isnan(value))), error)
    )
