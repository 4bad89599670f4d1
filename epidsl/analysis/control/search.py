"""One member's optimal control: search, try the answer on the model itself, refine, and repeat."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epidsl.analysis.control.budget import Budget
from epidsl.analysis.control.first_order import solve_by_gradient, solve_by_sweep
from epidsl.analysis.control.levelling import levelled, sloping
from epidsl.analysis.control.mesh import MOST_STEPS
from epidsl.analysis.control.newton import solve_by_newton
from epidsl.analysis.control.refinement import Errors, carried_over
from epidsl.analysis.control.setup import STABLE, Setup, check_start, paces
from epidsl.analysis.control.starts import ROUGH, SMALL, Solver, first_plans
from epidsl.analysis.control.transcription import Plan, Start, Transcription
from epidsl.analysis.control.trial import Policy, Trial, try_out
from epidsl.analysis.control.widths import narrower
from epidsl.analysis.failures import located
from epidsl.errors import SolverError
from epidsl.ir.expressions import Array

ACCURACY = 1e-4
"""Of the objective, as a share of it."""
HOLDS = 1e-6
"""The most that a constraint may fail by, as a share of its level."""

LARGEST_FOR_NEWTON = 160
"""States and controls together."""

SOLVERS: dict[str, Solver] = {
    "newton": solve_by_newton,
    "gradient": solve_by_gradient,
    "sweep": solve_by_sweep,
}

_TOLERANCE = 1e-8
_MOST_ROUNDS = 12
_LOST = 0.2
_FAR = 3e-4
_ROUNDS_FOR_LOOKS = 3
_MOST_NUMBERS = 4e7


@dataclass(frozen=True, eq=False)
class Answer:
    """`rivals` are the costs of other local optima, and `first` the plan on the first mesh."""

    setup: Setup
    method: str
    plan: Plan
    trial: Trial
    error: float
    first: Plan
    rivals: tuple[float, ...]
    iterations: int

    @cached_property
    def violations(self) -> Array:
        """As shares of the constraints' sizes."""
        member = self.setup.member
        return np.nan_to_num(self.trial.violations(member) / member.sizes, nan=0.0)

    @property
    def doubt(self) -> str:
        """Why this is not known to be optimal, or nothing."""
        problem = self.plan.on.problem
        if self.violations.max(initial=0) > HOLDS:
            worst = int(self.violations.argmax())
            amount = self.trial.violations(self.setup.member)[worst]
            return f"`{(problem.path.labels + problem.ends.labels)[worst]}` fails by {amount:.3g}"
        if not self.plan.optimality <= 0.1 * ACCURACY:
            return f"the search stopped with an optimality of {self.plan.optimality:.2g}"
        if not self.error <= ACCURACY:
            return f"the objective is right only to about {self.error:.1g} of its size"
        return ""


def suitable_method(setup: Setup) -> str:
    """A Newton step costs the cube of a step's size, which pays where gradients alone are slow."""
    problem = setup.member.problem
    size = problem.size
    is_hard = len(problem.path) > 0 or not setup.scheme.is_explicit
    fits = 2 * len(setup.mesh) * size**2 < _MOST_NUMBERS
    return "newton" if fits and size <= (LARGEST_FOR_NEWTON if is_hard else SMALL) else "gradient"


def find_answer(setup: Setup, method: str, times: Array, neighbour: Plan | None) -> Answer:
    check_start(setup.member, setup.mesh)
    method = suitable_method(setup) if method == "auto" else method
    solver = Budget(SOLVERS[method], 2 if method == "newton" else 1)
    plans, errors = _first_round(setup, solver, times, neighbour)
    plan, first = errors.plan, plans[0]
    others = (p.run.cost for p in plans[1:] if p.outcome == "solved")
    rivals = tuple(cost for cost in others if cost - first.run.cost > 10 * ACCURACY * plan.scale)
    iterations, best, stalls = sum(p.iterations for p in plans), None, 0
    looks = _ROUNDS_FOR_LOOKS if plan.on.problem.size <= SMALL and not _is_crowded(plan.on) else 1
    for done in range(_MOST_ROUNDS):
        answer = Answer(setup, method, plan, errors.trial, errors.total, first, rivals, iterations)
        is_infeasible = plan.outcome == "infeasible"
        if is_infeasible and best is None and (done > 1 or _is_far_from_feasible(answer)):
            raise _infeasible(answer)
        for_looks = done < looks and (not done or errors.is_rough()) and not is_infeasible
        best = answer if done and not answer.doubt else best
        stalls = stalls + 1 if plan.outcome == "stalled" else 0
        if best is answer and not for_looks or stalls > 2:
            break
        following = _next_search(errors, solver, for_looks)
        if following is None or not solver.allows(following[0]):
            break
        if (better := solver(*following, _tolerance(following[0]), None)) is None:
            break
        errors = _errors(better, times)
        plan, iterations = errors.plan, iterations + better.iterations
    return answer if best is None else replace(best, iterations=iterations)


def _first_round(
    setup: Setup, solver: Budget, times: Array, neighbour: Plan | None
) -> tuple[list[Plan], Errors]:
    """A mesh that misses a whole wave gives no useful plan, so then all begins again on a finer one."""
    while True:
        plans = first_plans(setup, solver, neighbour)
        errors, mesh = _errors(plans[0], times), plans[0].on.mesh
        is_lost = not errors.stepping.sum() < _LOST and not errors.drift < _LOST
        if not is_lost or 4 * len(mesh) > _most_steps(plans[0], solver) / 10:
            return plans, errors
        setup, neighbour = replace(setup, mesh=mesh.split(np.full(len(mesh), 4))[0]), None


def _next_search(
    errors: Errors, solver: Budget, for_looks: bool
) -> tuple[Transcription, Start] | None:
    """On a finer mesh, or with margins on the same one if all that is wrong is a constraint."""
    plan, on = errors.plan, errors.on
    if not for_looks and errors.total <= ACCURACY and plan.outcome == "solved":
        start = Start(
            plan.run.controls, plan.costates, plan.prices, plan.by_mean, plan.scale, _TOLERANCE
        )
        margins = errors.margins()
        if _is_crowded(on):  # only the constraints are left to mend, so stay close
            start = replace(start, distance=ROUGH / 10, damping=0.1)
            margins = margins + 3 * HOLDS * on.sizes * ~on.equal
        return Transcription(on.member, on.scheme, on.mesh, on.rises, margins, False), start
    member, for_corners = narrower(plan)
    # A range that is far wider than its control stands for no bound, and says nothing of size.
    unit = np.minimum(member.unit, np.maximum(100 * np.abs(plan.run.controls).max(axis=0), 1.0))
    member = replace(member, unit=unit)
    parts = np.maximum(_parts(plan, errors, for_looks), for_corners)
    if parts.sum() > _most_steps(plan, solver):
        return None
    finer, start = carried_over(plan, member, errors.slopes, *on.mesh.split(parts))
    if on.problem.size > SMALL or _is_crowded(
        on
    ):  # many switches move at once, and stick if they start at a bound
        start = replace(start, distance=float(np.clip(errors.total / 10, start.distance, _FAR)))
    return finer, Start(start.controls) if plan.outcome == "infeasible" else start


def _tolerance(on: Transcription) -> float:
    """Where many controls share a limit, the cost is all but flat, and the last digits are dear."""
    if not _is_crowded(on):
        return _TOLERANCE
    return ROUGH / 2 if on.averaged.any() else ROUGH / 10


def _is_crowded(on: Transcription) -> bool:
    return int((~sloping(on)).sum()) > 3


def _errors(plan: Plan, times: Array) -> Errors:
    _refuse_unbounded(plan)
    plan = levelled(plan)
    on = plan.on
    sizes = np.abs(plan.run.states[:, on.problem.integrals]).max(axis=0)
    floors = np.where(sizes > 0, sizes, 1e-6)
    return Errors(plan, try_out(on.member, Policy.of(plan), on.mesh, times, floors))


def _parts(plan: Plan, errors: Errors, for_looks: bool) -> Array:
    on, run = plan.on, plan.run
    if plan.outcome == "infeasible":
        return np.full(len(on.mesh), 3.0)
    if on.problem.size <= SMALL and not _is_crowded(on):
        parts = errors.parts(ACCURACY, for_looks * 400)
    else:  # steps are dear, and the next estimate will be better
        parts = errors.parts((2.5 if _is_crowded(on) else 2) * ACCURACY, for_looks * 60)
        parts = 1 + (parts - 1) * min(1.0, 3 * len(parts) / (parts - 1).sum().clip(1))
    if on.scheme.is_explicit:
        stable = (
            paces(on.member, on.mesh, run.states, run.controls) * on.mesh.lengths / (1.1 * STABLE)
        )
        parts = np.maximum(parts, stable.clip(max=16))
    return parts


def _most_steps(plan: Plan, solver: Budget) -> float:
    size = plan.on.problem.size
    return min(MOST_STEPS, _MOST_NUMBERS / size**solver.power / 2)


def _is_far_from_feasible(answer: Answer) -> bool:
    """Too far for a finer mesh to help, by the mesh's own account and by the trial's."""
    excess = answer.plan.run.excess
    worst = np.where(answer.plan.on.equal, np.abs(excess), excess).max()
    return bool(worst > 0.1 and abs(answer.violations.max() - worst) < 0.01 * worst)


def _infeasible(answer: Answer) -> SolverError:
    member, trial = answer.setup.member, answer.trial
    problem, amounts = member.problem, trial.violations(member)
    labels, places = (
        problem.path.labels + problem.ends.labels,
        problem.path.places + problem.ends.places,
    )
    order = np.argsort(-answer.violations)
    failing = [row for row in order if answer.violations[row] > 1e-3 * answer.violations.max()]
    clauses = []
    for row in failing[:3]:
        clause = f"`{labels[row]}` by {amounts[row]:.4g}"
        if row < len(problem.path):
            clause += f" near t = {answer.plan.on.mesh.middles[trial.peaks[:, row].argmax()]:.4g}"
        clauses.append(clause)
    if len(failing) > 3:
        clauses.append(f"{len(failing) - 3} more")
    what = (
        "the constraints cannot all hold"
        if len(failing) > 1
        else f"`{labels[order[0]]}` cannot hold"
    )
    return SolverError(
        f"{located(member.study.equations, places[order[0]])}the problem is infeasible: {what}. "
        f"The control that comes closest misses {' and '.join(clauses)}. "
        "Loosen a constraint, or widen the controls' ranges."
    )


def _refuse_unbounded(plan: Plan) -> None:
    if plan.outcome == "unbounded":
        member = plan.on.member
        name = member.problem.labels[
            int((np.abs(plan.run.controls) / member.unit).max(axis=0).argmax())
        ]
        raise SolverError(
            f"The problem is unbounded: the objective keeps improving as `{name}` grows in size, so no "
            f"control is best. Give `{name}` a finite range, or a cost that rises faster."
        )
