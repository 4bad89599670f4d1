"""Likelihood times prior over the estimates: its height, slope and curvature at a batch of points.

Slopes are by `u = asinh(x / unit)`. That is a logarithm wherever `x` is well above `unit`, which
suits rates and counts of any size, yet it reaches and crosses 0.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from epidsl.analysis.fitting.distributions import FAMILIES, cushioned
from epidsl.analysis.fitting.likelihood import Likelihood, Term, likelihood_of
from epidsl.analysis.fitting.streams import Data
from epidsl.analysis.fitting.unknowns import Unknowns
from epidsl.analysis.study import Study
from epidsl.backend import Values, member_count, select_members
from epidsl.errors import EpiError
from epidsl.ir import graph
from epidsl.ir.derivatives import gradient, jacobian, jvp, vjp
from epidsl.ir.expressions import Array
from epidsl.ir.node import Node, inputs_of
from epidsl.ir.problems import Function, System
from epidsl.ir.sensitivities import with_sensitivities
from epidsl.ir.vectorize import vectorize

Rows = NDArray[np.intp]

_BLOCK_NUMBERS = 20_000_000


@dataclass(frozen=True)
class Accuracy:
    """The solver's tolerance, and the least count that the model is taken to expect."""

    rtol: float
    cushion: float


ROUGH, FINE = Accuracy(1e-6, 1e-5), Accuracy(1e-10, 0.0)


@dataclass(frozen=True, eq=False)
class Points:
    """One row of `table` for each point. `value` is `-inf` where anything is not finite.

    `curvature` is minus the Hessian or a stand-in for it, and `stiffness` is the priors' part of its
    diagonal.
    """

    table: Array
    size: int

    @property
    def value(self) -> Array:
        return self.table[:, 0]

    @property
    def log_likelihood(self) -> Array:
        return self.table[:, 1]

    @property
    def x(self) -> Array:
        return self.table[:, 2 : 2 + self.size]

    @property
    def slope(self) -> Array:
        return self.table[:, 2 + self.size : 2 + 2 * self.size]

    @property
    def stiffness(self) -> Array:
        return self.table[:, 2 + 2 * self.size : 2 + 3 * self.size]

    @property
    def curvature(self) -> Array:
        return self.table[:, 2 + 3 * self.size :].reshape(-1, self.size, self.size)

    def __getitem__(self, rows: Any) -> Points:
        return Points(self.table[rows], self.size)


@dataclass(frozen=True, eq=False)
class Box:
    """For each row, the range of each estimate and the `unit` of its scale."""

    low: Array
    high: Array
    unit: Array

    def __getitem__(self, rows: Any) -> Box:
        return Box(self.low[rows], self.high[rows], self.unit[rows])

    def u(self, x: Array) -> Array:
        return np.arcsinh(x / self.unit)

    def on_the_side_of(self, x: Array) -> Box:
        """With 0 for an infinite end across it. A negative rate is seldom meant, and can blow up."""
        low = np.where((self.low == -np.inf) & (x >= 0) & (self.high > 0), 0.0, self.low)
        return Box(low, np.where((self.high == np.inf) & (x < 0), 0.0, self.high), self.unit)

    def moved(self, x: Array, step: Array) -> Array:
        """After a step in `u`, as far as the range allows."""
        free = np.where(step == 0, x, self.unit * np.sinh(self.u(x) + step))
        return np.minimum(np.maximum(free, self.low), self.high)


class Graphs:
    """The problems that a fit compiles. `slopes` is the input for the record's derivatives."""

    def __init__(self, likelihood: Likelihood, unknowns: Unknowns, runs: _Runs) -> None:
        self.likelihood, self.unknowns, self.runs = likelihood, unknowns, runs
        times, width = likelihood.record.shape
        self.slopes = graph.placeholder("slopes", (times, unknowns.vector.size, width))
        self.cushion = graph.placeholder("cushion")
        self.terms = [
            dataclasses.replace(term, arguments=tuple(unknowns.freed(term.arguments)))
            for term in likelihood.terms
        ]

    @cached_property
    def points(self) -> Function:
        """A row of `Points`, with the Fisher information as its curvature."""
        x, scale, log_prior = self.unknowns.vector, self.runs.scale, self.unknowns.log_prior
        by_x = gradient(log_prior, x)
        diagonal = graph.total(jacobian(by_x, x) * np.eye(x.size), [1])
        stiffness = graph.apply("abs", diagonal) * scale * scale
        value, slope, curvature = graph.const(0.0), by_x * scale, stiffness * np.eye(x.size)
        for term in self.terms:
            parts = self._contribution(term)
            value, slope, curvature = value + parts[0], slope + parts[1], curvature + parts[2]
        return Function((graph.concat([value + log_prior, value, x, slope, stiffness, curvature]),))

    @cached_property
    def fitted(self) -> Function:
        """For each stream the mean, the standard deviation, and the mean's slopes."""
        outputs: list[Node] = []
        for term in self.terms:
            arguments = cushioned(term.distribution, term.arguments, 0.0)
            mean, sd = FAMILIES[term.distribution].moments(*arguments)
            outputs += [mean, sd, *self._changes([mean])]
        return Function(tuple(outputs))

    @cached_property
    def cells(self) -> Function:
        """For each stream, the log densities and then the arguments, in one stack."""
        return Function(
            tuple(
                graph.stack([t.log_densities(), *cushioned(t.distribution, t.arguments, 0.0)])
                for t in self.terms
            )
        )

    @cached_property
    def log_posterior(self) -> Function:
        (total,) = self.unknowns.freed([self.likelihood.total])
        return Function((total + self.unknowns.log_prior,))

    @cached_property
    def shapes_curves(self) -> NDArray[np.bool_]:
        """The estimates that the fitted means may read. The others only set the scatter."""
        likelihood, unknowns = self.likelihood, self.unknowns
        means = [FAMILIES[t.distribution].moments(*t.arguments)[0] for t in likelihood.terms]
        read = {*inputs_of(means), *likelihood.course.plain.system.parameters}
        given = dict(zip(unknowns.names, unknowns.inputs, strict=True))
        return np.array([given[name] in read for name in unknowns.owners])

    def _changes(self, nodes: list[Node]) -> list[Node]:
        """The slope of each node, with a first axis for the estimates."""
        stacks = {
            self.likelihood.record: graph.transpose(self.slopes, (1, 0, 2)),
            self.unknowns.vector: self.runs.scale * np.eye(self.unknowns.vector.size),
        }
        one = {node: graph.placeholder("change", node.shape) for node in stacks}
        return vectorize(jvp(nodes, one), {one[node]: stack for node, stack in stacks.items()})

    def _contribution(self, term: Term) -> tuple[Node, Node, Node]:
        arguments = cushioned(term.distribution, term.arguments, self.cushion)
        free = [graph.placeholder("argument", x.shape) for x in arguments]
        value = graph.total(term.log_densities(free))
        value, *by_argument = graph.substitute(
            [value, *vjp([(value, 1.0)], free)], dict(zip(free, arguments, strict=True))
        )
        changes = self._changes(arguments)
        shape = (self.unknowns.vector.size, term.values.size)

        def present(node: Node) -> Node:
            return graph.reshape(graph.where(term.missing, 0, graph.apply("finite", node)), shape)

        pushes = graph.add_all(a * b for a, b in zip(changes, by_argument, strict=True))
        scores = map(present, FAMILIES[term.distribution].scores(changes, *arguments))
        return (
            value,
            graph.total(present(graph.broadcast(pushes, changes[0].shape)), [1]),
            graph.add_all(score @ graph.transpose(score) for score in scores),
        )


class _Runs:
    """The course as a system of the estimates. It does not depend on the data's times."""

    def __init__(self, likelihood: Likelihood, unknowns: Unknowns) -> None:
        self._x, system = unknowns.vector, likelihood.course.general.system
        self.unit = graph.placeholder("unit", self._x.shape)
        self.scale = graph.apply("sqrt", self._x * self._x + self.unit * self.unit)
        self.plain = dataclasses.replace(system, outputs=system.outputs[:1]).substituted(
            unknowns.inputs
        )

    @cached_property
    def sloped(self) -> System:
        return with_sensitivities(self.plain, {self._x: self.scale * np.eye(self._x.size)})


class Surface:
    """For some members of a batch."""

    def __init__(self, study: Study, values: Values, data: Data, unknowns: Unknowns) -> None:
        self.study, self.data, self.unknowns = study, data, unknowns
        likelihood = likelihood_of(study, data)
        runs = study.build((likelihood.course, unknowns), lambda: _Runs(likelihood, unknowns))
        self.graphs = study.build((likelihood, runs), lambda: Graphs(likelihood, unknowns, runs))
        self.values = {**values, **likelihood.inputs(data)}
        self.members, self.size = member_count(values), unknowns.vector.size
        found = study.evaluate(unknowns.setup, values)
        guess, low, high = (np.broadcast_to(x, (self.members, self.size)) for x in found)
        self._check_ranges(low, high)
        self.guess = _inside(guess, low, high)
        self.box = Box(low, high, _unit(self.guess, low, high))

    def at(self, x: Array, members: Rows, accuracy: Accuracy) -> Points:
        """Each row of `x` belongs to the member in that row of `members`."""
        (table,) = self.evaluate(self.graphs.points, x, members, accuracy)
        table = np.array(table)
        table[~np.isfinite(table).all(axis=1), 0] = -np.inf
        return Points(table, self.size)

    def by_name(self, x: Array, members: Rows) -> dict[str, Array]:
        """Each estimated parameter, whole, for each row of `x`."""
        values = select_members(self.values, members) | {self.unknowns.vector: x}
        found = self.study.evaluate(self.unknowns.parameters, values)
        return dict(zip(self.unknowns.names, found, strict=True))

    def evaluate(
        self, function: Function, x: Array, members: Rows, accuracy: Accuracy
    ) -> list[Array]:
        """One of the functions of `graphs`, after the run that it needs."""
        graphs, study = self.graphs, self.study
        if len(x) > (most := max(1, _BLOCK_NUMBERS // graphs.slopes.size)):
            blocks = [
                self.evaluate(function, x[first : first + most], members[first:][:most], accuracy)
                for first in range(0, len(x), most)
            ]
            return [np.concatenate(parts) for parts in zip(*blocks, strict=True)]
        values = select_members(self.values, members)
        values[self.unknowns.vector], values[graphs.runs.unit] = x, self.box.unit[members]
        values[graphs.cushion] = np.array(accuracy.cushion)
        system = graphs.runs.plain if function is graphs.cells else graphs.runs.sloped
        outputs = study.integrate(system, values, self.data.times, accuracy.rtol).outputs
        for node, array in zip((graphs.likelihood.record, graphs.slopes), outputs, strict=False):
            values[node] = array if len(array) == len(x) else array[0]
        found = study.evaluate(function, values)
        return [a if len(a) == len(x) else np.repeat(a, len(x), axis=0) for a in found]

    def _check_ranges(self, low: Array, high: Array) -> None:
        if not (low < high).all():
            member, at = np.argwhere(~(low < high))[0]
            raise EpiError(
                f"`{self.unknowns.labels[at]}` has no room to be estimated: its ranges and its prior "
                f"allow only values from {low[member, at]:g} to {high[member, at]:g}."
            )


def _inside(guess: Array, low: Array, high: Array) -> Array:
    """A guess outside the range is moved a little way into it."""
    guess = np.nan_to_num(guess, posinf=1e6, neginf=-1e6)
    nearest = np.clip(guess, low, high)
    margin = 0.1 * np.minimum(high - low, np.where(nearest == 0, np.abs(guess), np.abs(nearest)))
    return nearest + np.sign(nearest - guess) * margin


def _unit(guess: Array, low: Array, high: Array) -> Array:
    width = np.where(np.isfinite(high - low), high - low, 1.0)
    size = np.where(guess == 0, width, np.abs(guess))
    is_signed = (low < 0) & (high > 0) & np.isfinite(low)
    return np.where(is_signed, np.maximum(size, 0.01 * width), 1e-3 * size)
