"""The derivatives of every step, for a model too large or too stiff to compile them whole.

A backend gives those of the rates at all the scheme's points at once, and the chain rule through
the scheme is done here, so the compiled graphs stay as small as the model. A step's variables are
its controls and then its first state.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from epidsl.analysis.control.problem import Problem
from epidsl.analysis.control.transcription import Run, Transcription
from epidsl.ir import graph
from epidsl.ir.derivatives import jacobian, vjp
from epidsl.ir.expressions import Array
from epidsl.ir.node import Node
from epidsl.ir.problems import Function
from epidsl.ir.sparsity import jacobian_pattern
from epidsl.ir.unroll import operation_count, unrolled

_MOST_UNROLLED = 40_000
_FEW = 16
_CACHED = 500_000


@dataclass(frozen=True, eq=False)
class Derivatives:
    """Of a vector by `point`: its Jacobian, and the Hessian of its product with `weights`.

    `second` has only the Hessian's rows and columns that are `curved`; the others are 0.
    """

    point: Node
    weights: Node
    first: Function
    second: Function
    both: Function
    curved: np.ndarray


def derivatives_of(problem: Problem, vector: Node, with_controls: bool = True) -> Derivatives:
    controls = problem.control.size * with_controls
    point = graph.placeholder("point", (controls + problem.state.size,))
    parts = {problem.state: point[controls:]} | (
        {problem.control: point[:controls]} if controls else {}
    )
    (vector,) = graph.substitute([vector], parts)
    weights = graph.placeholder("weights", vector.shape)
    (slope,) = vjp([(vector, weights)], [point])
    graphs, curved = [jacobian(vector, point), jacobian(slope, point)], np.arange(point.size)
    if point.size > _FEW:
        curved = np.union1d([0], np.concatenate(jacobian_pattern(slope, point).nonzero()))
    entries = curved[:, None] * point.size + curved
    graphs.append(
        graph.reshape(graph.take(graph.flatten(graphs[1]), entries.ravel()), entries.shape)
    )
    if operation_count(graphs[:2]) < _MOST_UNROLLED:
        graphs = unrolled(graphs)
    first, whole, second = graphs
    return Derivatives(
        point, weights, Function((first,)), Function((second,)), Function((first, whole)), curved
    )


class Chain:
    """The steps' derivatives along one run, as `curvature.Expansion` describes them."""

    def __init__(self, on: Transcription, run: Run, costates: Array, prices: Array) -> None:
        self.on = on
        problem, mesh, scheme, build = on.problem, on.mesh, on.scheme, on.member.study.build
        count, stages = len(mesh), len(scheme.nodes)
        self._m, self._n = m, n = problem.control.size, problem.state.size
        self._flow = build(
            (problem, "flow"),
            lambda: derivatives_of(problem, graph.concat([problem.rate, problem.path.excess])),
        )
        points = np.empty((count, stages, m + n))
        points[..., :m] = run.controls[:, None] + (scheme.nodes[:, None] - 0.5) * on.rises[:, None]
        points[:, 0, m:], points[:, 1:-1, m:] = run.states[:-1], run.inner
        points[:, -1, m:] = run.states[1:]
        self._first_points = points[:, 0]
        self._at = {
            self._flow.point: points.reshape(-1, m + n),
            problem.time: (mesh.times[:-1, None] + mesh.lengths[:, None] * scheme.nodes).ravel(),
            problem.probe: np.repeat(mesh.middles, stages),
        }
        self._slopes = self._evaluate(self._flow.first, self._at)
        self._tangents = self._forward()
        self.transitions = self._tangents[:, -1, m:]
        edges = slice(None, None, stages - 1)
        self.path = self._slopes[:, edges, n:] @ self._tangents[:, edges]
        self._add_hessians(costates, prices)

    def _add_hessians(self, costates: Array, prices: Array) -> None:
        on = self.on
        problem, mesh, build = on.problem, on.mesh, on.member.study.build
        path = on.scattered(prices / on.sizes)[0]
        weights = self._backward(costates[1:], path)
        given = {**self._at, self._flow.weights: weights.reshape(-1, weights.shape[-1])}
        hessians = self._bends(given)
        if problem.clocks and (jumps := mesh.jumps).any():
            jump = build((problem, "jump"), lambda: derivatives_of(problem, problem.jump))
            given = {jump.point: self._first_points[jumps], jump.weights: costates[1:][jumps]}
            given |= {problem.time: mesh.middles[jumps], problem.flags: mesh.flags[jumps]}
            self.transitions = self.transitions.copy()
            self.transitions[jumps], hessians[jumps] = on.member.evaluate(jump.both, given)
        self.hessians = hessians

    def gradients(self, costates: Array, prices: Array) -> tuple[Array, Array]:
        """Of the Lagrangian, by the controls' means and by their rises."""
        on, m = self.on, self._m
        weights = self._backward(costates[1:], on.scattered(prices / on.sizes)[0])
        at_points = (weights[:, :, None] @ self._slopes[..., :m])[:, :, 0]
        by_mean, jumps = at_points.sum(axis=1), on.mesh.jumps
        by_mean[jumps] = (costates[1:, None][jumps] @ self.transitions[jumps, :, :m])[:, 0]
        return by_mean, (on.scheme.nodes - 0.5) @ at_points

    def _bends(self, given: dict[Node, Array]) -> Array:
        """The steps' Hessians, a few steps at a time so that a large model's stay in the cache."""
        count, stages, width, _ = self._tangents.shape
        hessians, chunk = np.empty((count, width, width)), max(1, _CACHED // (stages * width**2))
        curved = self._flow.curved
        for first in range(0, count, chunk):
            steps, points = (
                slice(first, first + chunk),
                slice(first * stages, (first + chunk) * stages),
            )
            tangents = self._tangents[steps].take(curved, axis=2)
            bent = (
                self._evaluate(self._flow.second, {k: v[points] for k, v in given.items()})
                @ tangents
            )
            shape = (len(tangents), -1, width)
            np.matmul(
                tangents.reshape(shape).transpose(0, 2, 1), bent.reshape(shape), out=hessians[steps]
            )
        return hessians

    def _evaluate(self, function: Function, given: dict[Node, Array]) -> Array:
        (array,) = self.on.member.evaluate(function, given)
        stages = len(self.on.scheme.nodes)
        shape = (len(given[self._flow.point]) // stages, stages, *array.shape[1:])
        return array.reshape(shape) if len(array) > 1 else np.broadcast_to(array, shape)

    def _forward(self) -> Array:
        """How each point depends on its step's variables."""
        m, n, scheme = self._m, self._n, self.on.scheme
        lengths, slopes = self.on.mesh.lengths[:, None, None], self._slopes[:, :, :n]
        count, stages = slopes.shape[:2]
        tangents = np.empty((count, stages, m + n, m + n))
        if scheme.is_explicit:
            chunk = max(1, _CACHED // 4 // tangents[0].size)
            for first in range(0, count, chunk):
                steps = slice(first, first + chunk)
                _fill_explicit(tangents[steps], slopes[steps], lengths[steps], scheme.matrix)
            return tangents
        tangents[:] = np.eye(m + n)
        matrix = scheme.matrix[1:, 1:]
        blocks = matrix[:, None, :, None] * slopes[:, None, 1:, :, m:].transpose(0, 1, 3, 2, 4)
        self._matrices = np.eye(3 * n) - lengths * blocks.reshape(count, 3 * n, 3 * n)
        pushed = tangents[:, 1:, m:].copy()
        pushed[..., :m] = lengths[..., None] * np.einsum(
            "ij,kjnm->kinm", matrix, slopes[:, 1:, :, :m]
        )
        solved = np.linalg.solve(self._matrices, pushed.reshape(count, 3 * n, -1))
        tangents[:, 1:, m:] = solved.reshape(pushed.shape)
        return tangents

    def _backward(self, costates: Array, prices: Array) -> Array:
        """The weight of each rate and each constraint, at each point."""
        m, n, scheme = self._m, self._n, self.on.scheme
        lengths, slopes = self.on.mesh.lengths[:, None], self._slopes[..., m:]
        count, stages = slopes.shape[:2]
        weights = np.zeros(slopes.shape[:3])
        weights[:, :: stages - 1, n:] = prices
        pulls = np.zeros((count, stages, n))
        pulls[:, -1] = costates
        if prices.size:
            pulls[:, -1] += (prices[:, 1, None] @ slopes[:, -1, n:])[:, 0]
        if scheme.is_explicit:
            for point in range(stages - 2, -1, -1):
                weights[:, point, :n] = weight = lengths * (scheme.matrix[:, point] @ pulls)
                if point:
                    pulls[:, point] = (weight[:, None] @ slopes[:, point, :n])[:, 0]
            return weights
        flipped = self._matrices.transpose(0, 2, 1)
        solved = np.linalg.solve(flipped, pulls[:, 1:].reshape(count, -1, 1)).reshape(count, 3, n)
        weights[:, 1:, :n] = lengths[..., None] * (scheme.matrix[1:, 1:].T @ solved)
        return weights


def _fill_explicit(tangents: Array, slopes: Array, lengths: Array, matrix: Array) -> None:
    count, stages, n, width = slopes.shape
    tangents[:] = np.eye(width)
    rates = np.empty((stages - 1, count, n, width))
    rates[0] = slopes[:, 0]
    for point in range(1, stages):
        mixed = matrix[point, :point] @ rates[:point].reshape(point, -1)
        tangents[:, point, width - n :] += lengths * mixed.reshape(count, n, -1)
        if point < stages - 1:
            np.matmul(slopes[:, point], tangents[:, point], out=rates[point])
