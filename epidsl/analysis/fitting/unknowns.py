"""What a fit estimates, as one vector: its first guess, its range and its prior."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epidsl.analysis.fitting.distributions import FAMILIES
from epidsl.analysis.fitting.streams import fit_block
from epidsl.analysis.fitting.truncation import share_within
from epidsl.analysis.study import Study
from epidsl.errors import NotApplicableError
from epidsl.ir import graph
from epidsl.ir.frames import Frame
from epidsl.ir.lowering import element_name
from epidsl.ir.node import Node, reads
from epidsl.ir.problems import Function
from epidsl.ir.program import Estimate
from epidsl.ir.terms import LoweringError


@dataclass(frozen=True, eq=False)
class Unknowns:
    """`inputs` puts `vector` into the model's graphs, and `parameters` gives from it the whole value of
    each of `names`. `owners` has the name of each element.

    `setup` gives the first guess and the lower and upper ends. A range that reads an estimate is no
    such end: `log_prior` is `-inf` outside it.
    """

    vector: Node
    labels: tuple[str, ...]
    names: tuple[str, ...]
    owners: tuple[str, ...]
    inputs: Mapping[Node, Node]
    parameters: Function
    setup: Function
    log_prior: Node
    has_prior: NDArray[np.bool_]

    def freed(self, graphs: Iterable[Node]) -> list[Node]:
        return graph.substitute(graphs, self.inputs)


def freeing(study: Study) -> Study:
    """The study on graphs that take no zeros of an estimated table for granted."""
    names = dict.fromkeys(item.lever.parameter.name for item in fit_block(study).estimates)
    if not names:
        raise NotApplicableError("The `fit` block has no `estimate`, so there is nothing to find.")
    return Study(study.workspace.suited_to(names), study.batch, study.requested_backend)


def unknowns_of(study: Study, priors: bool) -> Unknowns:
    priors = priors and any(item.prior for item in fit_block(study).estimates)
    return study.build(("unknowns", priors), lambda: _Builder(study, priors).finish())


class _Builder:
    def __init__(self, study: Study, priors: bool) -> None:
        self.study, self.equations, self.priors = study, study.equations, priors
        self.estimates = fit_block(study).estimates
        self.elements = [self._elements(item) for item in self.estimates]
        ends = np.cumsum([0, *map(len, self.elements)])
        self.spans = [np.arange(a, b) for a, b in zip(ends, ends[1:], strict=False)]
        self.vector = graph.placeholder("estimates", (int(ends[-1]),))
        self.places: dict[str, tuple[NDArray[np.int64], NDArray[np.int64]]] = {}
        for item, own, at in zip(self.estimates, self.elements, self.spans, strict=True):
            earlier = self.places.get(name := item.lever.parameter.name, (own[:0], at[:0]))
            self.places[name] = (np.append(earlier[0], own), np.append(earlier[1], at))
        self.inputs = {}
        for name, (own, at) in self.places.items():
            given = study.workspace.inputs[name]
            placed = graph.scatter(graph.take(self.vector, at), own, given.size)
            mask = np.isin(np.arange(given.size), own).reshape(given.shape)
            self.inputs[given] = graph.where(mask, graph.reshape(placed, given.shape), given)

    def finish(self) -> Unknowns:
        equations, program = self.equations, self.study.program
        labels, owners, guesses, lows, highs, has_prior = [], [], [], [], [], []
        self.fences: list[Node] = []
        log_prior = graph.const(0.0)
        for item, own, at in zip(self.estimates, self.elements, self.spans, strict=True):
            name, x = item.lever.parameter.name, graph.take(self.vector, at)
            labels += [element_name(name, program.indices_of(name), int(n)) for n in own]
            owners += [name] * len(own)
            guesses.append(graph.take(graph.flatten(equations.value(name)), own))
            ends = self._ranges(item, own)
            if (prior := item.prior if self.priors else None) is not None:
                log_prior += self._prior(item, x, ends)
            has_prior += [prior is not None] * len(own)
            fixed = [self._fixed(x, low, high) for low, high in ends]
            lows.append(graph.largest(graph.stack([low for low, _ in fixed]), [0]))
            highs.append(graph.smallest(graph.stack([high for _, high in fixed]), [0]))
        for other in program.parameters:
            if other.range and other.name not in self.places:
                value, low, high = self._freed(
                    equations.value(other.name), *equations.bounds(other.name)
                )
                if reads(outside := graph.maximum(low - value, value - high), self.vector):
                    self.fences.append(outside)
        if self.fences:
            is_outside = graph.largest(graph.concat(self.fences)) > 0
            log_prior = graph.where(is_outside, -math.inf, log_prior)
        return Unknowns(
            self.vector,
            tuple(label.replace('"', "") for label in labels),
            tuple(self.places),
            tuple(owners),
            self.inputs,
            Function(tuple(graph.substitute(map(equations.value, self.places), self.inputs))),
            Function(tuple(map(graph.concat, (guesses, lows, highs)))),
            log_prior,
            np.array(has_prior),
        )

    def _elements(self, item: Estimate) -> NDArray[np.int64]:
        ref, frame = item.lever.parameter, Frame().within(item.lever.over)
        return np.ravel(frame.flat_positions(ref.subscripts, self.equations.value(ref.name).shape))

    def _freed(self, *graphs: Node) -> list[Node]:
        return graph.substitute(map(graph.flatten, graphs), self.inputs)

    def _ranges(self, item: Estimate, own: NDArray[np.int64]) -> list[list[Node]]:
        """The parameter's own range, and the estimate's."""
        lever = item.lever
        declared = self._freed(*self.equations.bounds(lever.parameter.name))
        ends = [[graph.take(end, own) for end in declared]]
        if lever.range:
            ends.append(
                self._freed(*(self.equations.lower(end, lever.over) for end in lever.range))
            )
        return ends

    def _fixed(self, x: Node, low: Node, high: Node) -> tuple[Node, Node]:
        """The ends that stay put. One that moves with the estimates becomes a fence."""
        if reads(low, self.vector):
            self.fences.append(low - x)
            low = graph.broadcast(-math.inf, x.shape)
        if reads(high, self.vector):
            self.fences.append(x - high)
            high = graph.broadcast(math.inf, x.shape)
        return low, high

    def _prior(self, item: Estimate, x: Node, ends: list[list[Node]]) -> Node:
        """Its log density, up to a constant. Its support joins `ends`."""
        assert item.prior is not None
        name, family = item.prior.distribution, FAMILIES[item.prior.distribution]
        if family.counts:
            message = f"{name} is a distribution of whole numbers, so it cannot be a prior"
            raise LoweringError(f"{message}; Gamma or LogNormal can", item.lever.place)
        args = self._freed(*(self.equations.lower(a, item.lever.over) for a in item.prior.args))
        support = [graph.broadcast(end, x.shape) for end in (family.low, family.high)]
        ends.append(args if name == "Uniform" else support)
        density = family.log_density(x, *args)
        low = graph.largest(graph.stack([end[0] for end in ends]), [0])
        high = graph.smallest(graph.stack([end[1] for end in ends]), [0])
        is_cut = [low, high] != support
        if is_cut and reads(graph.concat([*args, low, high]), self.vector):
            density -= graph.apply("log", share_within(name, args, low, high))
        return graph.total(density)
