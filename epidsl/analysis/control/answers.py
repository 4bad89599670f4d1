"""The optimal controls of a whole batch, and the dataset that reports them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from epidsl import progress
from epidsl.analysis.control.evidence import costates_and_hamiltonian, multipliers
from epidsl.analysis.control.problem import Problem, problem_of
from epidsl.analysis.control.search import ACCURACY, HOLDS, SOLVERS, Answer, find_answer
from epidsl.analysis.control.setup import set_up
from epidsl.analysis.control.trial import RTOL
from epidsl.analysis.simulate import time_coordinates
from epidsl.analysis.study import Study, warn
from epidsl.analysis.trajectories import output_times
from epidsl.backend import Values, member_count, select_members
from epidsl.errors import EpiError, NotApplicableError
from epidsl.ir.expressions import Array, Ref
from epidsl.ir.lowering import expressions_in
from epidsl.results.datasets import Field

if TYPE_CHECKING:
    import xarray as xr

_DESCRIPTIONS = {
    "objective": "objective",
    "objective_uncontrolled": "objective with each control at its declared value",
    "objective_error": "estimated error of the objective, as a share of it",
    "optimality": "share of the objective that a further step could gain",
    "converged": "whether the control passed every check",
    "optima": "number of local optima found",
    "intervals": "steps in the last mesh",
    "iterations": "iterations of the search",
}


def control(study: Study, times: Any = None, method: str = "auto") -> xr.Dataset:
    problem, grid = problem_of(study), checked_times(study, times, method)
    numbers = 3 * len(grid) * sum(node.size for node in problem.shown.values())
    study.check_result_size(numbers * study.size, "Use fewer times or members.")
    time, constraint = study.own("time"), study.own("constraint") if problem.is_constrained else ""
    fields = _blank_fields(study, problem, len(grid), time, constraint)
    failures: dict[int, EpiError] = {}
    doubts, notes, methods = {}, [], set()
    for member, answer in enumerate(answers(study, study.values, grid, method, study.size)):
        if isinstance(answer, EpiError):
            failures[member] = answer
            continue
        for name, value in _entries(study, answer, grid).items():
            fields[name].data[member] = value
        methods.add(answer.method)
        where = f"At {study.batch.describe(member)}, different" if study.batch.axes else "Different"
        if answer.rivals:
            others = ", ".join(f"{problem.sign * cost:.4g}" for cost in answer.rivals)
            notes.append(
                f"{where} starts reach different local optima. This is the best; "
                f"the others have objectives near {others}."
            )
        if answer.doubt:
            doubts[member] = answer.doubt
    if doubts:
        notes.insert(0, _doubt(study, doubts))
        warn(notes[0])
    coords = dict(time_coordinates(study, grid))
    if constraint:
        coords[constraint] = Field(
            (constraint,), np.array(_distinct(problem.path.labels + problem.ends.labels))
        )
    attrs = {
        "controls": " ".join(problem.names),
        "targets": " ".join(study.build("control names", lambda: _named(study))),
        "sense": "minimize" if problem.sign > 0 else "maximize",
        "method": " ".join(sorted(methods)) or method,
        "accuracy": ACCURACY,
        "constraint_tolerance": HOLDS,
        "rtol": RTOL,
    }
    if notes:
        attrs["notes"] = "\n".join(notes[:10])
    return study.result("control", fields, coords, failures, attrs)


def checked_times(study: Study, times: Any, method: str) -> Array:
    """The output times, once the options are known to make sense."""
    if method not in ("auto", *SOLVERS):
        raise EpiError(f"There is no method {method!r}. Choose auto, {', '.join(SOLVERS)}.")
    if method == "sweep" and problem_of(study).is_constrained:
        raise NotApplicableError(
            "The forward-backward sweep handles fixed bounds only, and this problem has constraints. "
            'Leave out `method="sweep"`.'
        )
    grid, horizon = output_times(study, times), study.program.horizon
    if horizon is not None and grid[-1] > horizon.end:
        raise EpiError(
            f"`times` goes on to {grid[-1]:g}, but the control is chosen over the model's horizon, "
            f"which ends at {horizon.end:g}."
        )
    if horizon is None and grid[-1] <= study.equations.start:
        raise EpiError("`times` must go past the start, since its last is the end of the horizon.")
    return grid


def answers(
    study: Study, values: Values, times: Array, method: str, count: int | None = None
) -> Iterator[Answer | EpiError]:
    """Each member's in turn. A search starts from the last one that succeeded."""
    problem, horizon = problem_of(study), study.program.horizon
    study.choose_backend("system", 2_000_000, problems=8)
    end = float(times[-1]) if horizon is None else horizon.end
    neighbour = None
    for member in progress.track(range(count or member_count(values)), "Finding optimal controls"):
        own = select_members(values, member)
        try:
            with np.errstate(all="ignore"):
                answer = find_answer(
                    set_up(study, problem, own, times, end), method, times, neighbour
                )
        except EpiError as error:
            yield error
        else:
            neighbour = answer.first if answer.first.outcome == "solved" else neighbour
            yield answer


def _blank_fields(
    study: Study, problem: Problem, count: int, time: str, constraint: str
) -> dict[str, Field]:
    def blank(*shape: int) -> Array:
        return np.full((study.size, *shape), np.nan)

    fields = {}
    for name, node in problem.shown.items():
        fields[name] = field = study.field(name, (time,), blank(count, *node.shape))
        if name in problem.names:
            fields[name] = Field(field.dims, field.data, {**field.attrs, "role": "control"})
    for name, field in list(fields.items()):
        words = field.attrs.get("long_name", name)
        if name not in problem.names:
            attrs = {**field.attrs, "long_name": f"{words}, uncontrolled", "role": "uncontrolled"}
            fields[study.own(f"uncontrolled_{name}")] = Field(field.dims, field.data.copy(), attrs)
    for state in study.program.states:
        field, attrs = (
            fields[state.name],
            {"long_name": f"costate of {state.name}", "role": "costate"},
        )
        fields[study.own(f"costate_{state.name}")] = Field(field.dims, field.data.copy(), attrs)
    fields[study.own("hamiltonian")] = Field((time,), blank(count), {"long_name": "Hamiltonian"})
    for name, words in _DESCRIPTIONS.items():
        data = np.zeros(study.size, bool) if name == "converged" else blank()
        fields[study.own(name)] = Field((), data, {"long_name": words})
    if constraint:
        rows = len(problem.path) + len(problem.ends)
        for name, words in (
            ("multiplier", "gain in the objective per unit of loosening"),
            ("slack", "room left by the constraint"),
            ("level", "the constraint's limit, if that is fixed"),
        ):
            fields[study.own(name)] = Field((constraint,), blank(rows), {"long_name": words})
    return fields


def _entries(study: Study, answer: Answer, times: Array) -> dict[str, Any]:
    plan, uncontrolled = answer.plan, answer.setup.uncontrolled
    problem = plan.on.problem
    with np.errstate(all="ignore"):
        costates, hamiltonian = costates_and_hamiltonian(plan, times)
        ours = {
            "hamiltonian": hamiltonian,
            "objective": problem.sign * answer.trial.cost,
            "objective_error": answer.error,
            "optimality": plan.optimality,
            "converged": not answer.doubt,
            "optima": 1 + len(answer.rivals),
            "intervals": plan.on.mesh.flows.sum(),
            "iterations": answer.iterations,
        }
        if problem.is_constrained:
            is_idle = answer.violations < -1e-3
            ours |= {
                "multiplier": np.where(is_idle, 0.0, multipliers(plan)),
                "level": answer.setup.limits,
                "slack": -answer.trial.violations(plan.on.member),
            }
    for state in study.program.states:
        slot = study.equations.slot[state.name]
        ours[f"costate_{state.name}"] = costates[:, slot.span].reshape(len(times), *slot.shape)
    if uncontrolled is not None:
        ours["objective_uncontrolled"] = problem.sign * uncontrolled.cost
        ours |= {
            f"uncontrolled_{n}": x for n, x in uncontrolled.shown.items() if n not in problem.names
        }
    return answer.trial.shown | {study.own(name): value for name, value in ours.items()}


def _doubt(study: Study, doubts: dict[int, str]) -> str:
    member = min(doubts)
    if not study.batch.axes:
        return f"The search did not converge, so this control may not be optimal: {doubts[member]}."
    return (
        f"The search did not converge for {len(doubts):,} of {study.size:,} members; `converged` says "
        f"which. At {study.batch.describe(member)}, {doubts[member]}."
    )


def _named(study: Study) -> dict[str, None]:
    """What the objective and the constraints name, for the views."""
    parts = expressions_in(study.program.control)
    return dict.fromkeys(part.name for part in parts if isinstance(part, Ref))


def _distinct(labels: tuple[str, ...]) -> list[str]:
    """Labels for a coordinate, where a constraint is written twice."""
    seen: Counter[str] = Counter()
    distinct = []
    for label in labels:
        seen[label] += 1
        distinct.append(label if seen[label] == 1 else f"{label} ({seen[label]})")
    return distinct
