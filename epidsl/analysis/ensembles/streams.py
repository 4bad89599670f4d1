"""Random numbers as graphs of a run's key and a count of the draws so far."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from epidsl.ir.expressions import Array
from epidsl.ir.graph import apply, where
from epidsl.ir.node import Node, Operand, Shape

_KEYS = 2**53


def run_keys(seed: int, runs: np.ndarray) -> Array:
    """A key for each run, from nothing but the seed and the run's number."""
    base = int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]) % _KEYS
    return ((base + runs) % _KEYS).astype(np.float64)


class Stream:
    """The draws of one block. Each takes its own counters, and `used` says how many are taken."""

    def __init__(self, key: Node, counter: Node) -> None:
        self._key, self._counter = key, counter
        self.used = 0

    def draw(self, op: str, shape: Shape, *args: Operand) -> Node:
        size = math.prod(shape)
        counters = self._counter + np.arange(self.used, self.used + size).reshape(shape)
        self.used += size
        return apply(op, self._key, counters, *args)

    def normal(self, shape: Shape) -> Node:
        angle = math.tau * self.draw("uniform", shape)
        return apply("sqrt", 2 * self.exponential(shape)) * apply("cos", angle)

    def exponential(self, shape: Shape) -> Node:
        return -apply("log", self.draw("uniform", shape))

    def sample(self, distribution: str, args: Sequence[Node], shape: Shape) -> Node:
        """One of the language's distributions."""
        a, b = args[0], args[-1]
        match distribution:
            case "Normal":
                return a + b * self.normal(shape)
            case "LogNormal":
                return apply("exp", a + b * self.normal(shape))
            case "Poisson":
                return self.draw("poisson", shape, a)
            case "NegBinomial":
                mixing = where(b < math.inf, self.draw("gamma", shape, b) / b, 1)
                return self.draw("poisson", shape, a * mixing)
            case "Binomial":
                return self.draw("binomial", shape, a, b)
            case "Beta":
                return apply("logistic", self._log_gamma(shape, a) - self._log_gamma(shape, b))
            case "Gamma":
                return self.draw("gamma", shape, a) / b
            case "Exponential":
                return self.exponential(shape) / a
            case "Uniform":
                return a + (b - a) * self.draw("uniform", shape)
        raise AssertionError(distribution)

    def _log_gamma(self, shape: Shape, a: Node) -> Node:
        """With a small `a`, the draw itself would underflow."""
        return apply("log", self.draw("gamma", shape, a + 1)) - self.exponential(shape) / a
