"""The share of a prior that lies in a range. It matters where the prior reads another estimate."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from epidsl.analysis.fitting.distributions import FAMILIES
from epidsl.ir import graph
from epidsl.ir.graph import apply, where
from epidsl.ir.node import Node, Operand

# The tanh-sinh rule on (0, 1), which bears a density that is infinite at 0.
_STEPS = np.arange(-96, 65) / 20
_POINTS = 1 / (1 + np.exp(-math.pi * np.sinh(_STEPS)))
_WEIGHTS = math.pi / 20 * np.cosh(_STEPS) * _POINTS / (1 + np.exp(math.pi * np.sinh(_STEPS)))


def share_within(name: str, args: Sequence[Node], low: Node, high: Node) -> Node:
    """All are vectors, and the range lies within the distribution's support."""
    match name, args:
        case "Uniform", (first, last):
            return (graph.minimum(high, last) - graph.maximum(low, first)) / (last - first)
        case "Exponential", (rate,):
            beyond = where(high < math.inf, apply("exp", -rate * apply("finite", high)), 0)
            return apply("exp", -rate * low) - beyond
        case "Normal" | "LogNormal", (mean, sd):
            ends = [apply("log", end) if name == "LogNormal" else end for end in (low, high)]
            first, last = (
                where(apply("abs", end) < math.inf, (apply("finite", end) - mean) / sd, end)
                for end in ends
            )
            # Past 9 standard deviations from its highest point in the range, nothing is left.
            reach = 9 + graph.maximum(graph.maximum(first, -last), 0)
            standard = [graph.zeros(mean.shape), graph.broadcast(1.0, mean.shape)]
            return _integral("Normal", standard, _clip(first, reach), _clip(last, reach))
        case "Beta", (a, b):  # each half from its own end, where rounding does no harm
            lower = _near_mean(name, (a, b), low, graph.minimum(high, 0.5))
            return lower + _near_mean(name, (b, a), 1 - high, graph.minimum(1 - low, 0.5))
    return _near_mean(name, args, low, high)


def _clip(z: Node, reach: Node) -> Node:
    return graph.minimum(graph.maximum(z, -reach), reach)


def _near_mean(name: str, args: Sequence[Node], low: Node, high: Node) -> Node:
    mean, sd = FAMILIES[name].moments(*args)
    first = graph.maximum(low, mean - 12 * sd)
    last = graph.minimum(high, graph.maximum(mean, first) + 12 * sd + 40 * sd * sd / mean)
    return where(last > first, _integral(name, args, first, last), 0)


def _integral(name: str, args: Sequence[Node], low: Operand, high: Node) -> Node:
    width = high - low
    points = graph.broadcast(low, width.shape)[:, None] + width[:, None] * _POINTS
    density = apply("exp", FAMILIES[name].log_density(points, *(x[:, None] for x in args)))
    return width * graph.total(density * _WEIGHTS, [1])
