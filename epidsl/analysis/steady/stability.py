"""Whether a steady state attracts the states that have the same conserved totals."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from epidsl.analysis.steady.conservation import unpacked
from epidsl.analysis.steady.problem import SteadyProblem
from epidsl.analysis.study import Study
from epidsl.backend import Values, select_members
from epidsl.ir import graph
from epidsl.ir.derivatives import jacobian
from epidsl.ir.expressions import Array
from epidsl.ir.node import Node, dependents, ordered
from epidsl.ir.problems import Function

_ROUNDING = 1e-14
_RAMP = 1e-6
_BLOCK_NUMBERS = 4_000_000


def growth_rates(
    study: Study, problem: SteadyProblem, values: Values, unknown: Array, held: Array
) -> Array:
    """The largest real part of an eigenvalue at each row of `unknown`: below 0 where it is stable.

    `held` has as many rows, or one. A rate that is 0 to rounding is given as 0.
    """
    return leading(eigenvalues(study, problem, values, unknown, held))


def eigenvalues(
    study: Study, problem: SteadyProblem, values: Values, unknown: Array, held: Array
) -> NDArray[np.complex128]:
    """At each row of `unknown`, the rates at which small disturbances grow and turn."""
    function = study.build(("slopes", problem), lambda: linearised(problem))
    block = max(1, _BLOCK_NUMBERS // max(problem.size, 1) ** 2)
    found = np.empty(unknown.shape, np.complex128)
    values = {**values, problem.unknown: unknown, problem.held: np.atleast_2d(held)}
    values = {n: x[0] if x.ndim > n.ndim and len(x) == 1 else x for n, x in values.items()}
    for first in range(0, len(unknown) if problem.size else 0, block):
        some = select_members(values, rows := slice(first, first + block))
        slopes, period = study.evaluate(function, some)
        slopes = np.broadcast_to(slopes, (len(found[rows]), *slopes.shape[1:]))
        found[rows] = exponents(spectra(slopes, some[problem.held]), period)
    return found


def linearised(problem: SteadyProblem) -> Function:
    """A power such as `I^0.9` is taken just above 0, where its slope is huge and not missing.
    So is a jump at 0, as in `c if I > 0 else 0`.
    """
    varying = dependents([problem.rate], [problem.unknown])
    shifted: dict[Node, Node] = {}
    for node in ordered([problem.rate]):
        args = [shifted[arg] for arg in node.args]
        if node.op in ("pow", "sqrt") and node.args[0] in varying:
            args[0] = args[0] + 1e-200
        shifted[node] = graph.rebuild(node, args)
        if shifted[node].op == "where" and node.op == "where" and node.args[0] in varying:
            shifted[node] = _ramped(shifted[node], _RAMP * graph.largest(problem.scale))
    rate = shifted[problem.rate]
    slopes = problem.slopes if rate is problem.rate else jacobian(rate, problem.unknown)
    return Function((slopes, graph.const(0.0) if problem.period is None else problem.period))


def _ramped(choice: Node, width: Node) -> Node:
    """Where a choice jumps as `x` leaves 0, the upper branch with the jump as a steep slope."""
    condition, *branches = choice.args
    sides = [graph.is_zero(side) for side in condition.args]
    match condition.op, sides:
        case ("lt", [True, False]) | ("ne", [False, True]):
            above, at_zero = branches
        case ("le" | "eq", [False, True]):
            at_zero, above = branches
        case _:
            return choice
    x = condition.args[sides.index(False)]
    ramp = above + (above - at_zero) * x / width
    return graph.where(graph.apply("eq", x, 0), ramp, choice)


def spectra(slopes: Array, held: Array) -> NDArray[np.complex128]:
    """The eigenvalues within the conserved totals, with `-inf` in the place of each total."""
    size = slopes.shape[-1]
    laws, _, _ = unpacked(held, size)
    is_total = np.broadcast_to(np.einsum("...ii->...i", laws) != 0, slopes.shape[:-1])
    is_finite = np.isfinite(np.abs(slopes).sum(axis=(1, 2)))
    matrices = np.where(is_finite[:, None, None], slopes, 0.0)
    if is_total.any():
        matrices = np.where(is_total[..., None], 0.0, matrices - matrices @ laws)
    values = np.linalg.eigvals(matrices).astype(np.complex128)
    moduli = np.abs(values)
    values.real[np.abs(values.real) <= _ROUNDING * moduli.max(1, keepdims=True, initial=0)] = 0.0
    if is_total.any():
        # A total's row and column are 0, so its eigenvalue is exactly that.
        values = np.take_along_axis(values, np.argsort(moduli, axis=1), 1)
        values[np.arange(size) < is_total.sum(axis=1, keepdims=True)] = -np.inf
    values[~is_finite] = np.nan
    return values


def exponents(values: NDArray[np.complex128], period: Array) -> NDArray[np.complex128]:
    """In discrete time, the logarithms of the map's multipliers per unit of time."""
    if not period.any():
        return values
    length = period[:, None]
    with np.errstate(all="ignore"):
        logs = np.log(1 + length * np.where(np.isinf(values), 0, values))
        rates = np.where(np.abs(logs.real) < _ROUNDING, 0.0, logs.real) / length
    return np.where(np.isinf(values), -np.inf, rates) + 1j * (logs.imag / length)


def leading(values: NDArray[Any]) -> Array:
    return values.real.max(axis=1, initial=-np.inf)
