"""Each operation against the interpreter, and the samplers against exact distributions."""

import jax
import numpy as np
import pytest
from scipy import stats

from epidsl.ir import graph
from epidsl.ir.derivatives import gradient
from epidsl.ir.interpreter import evaluate
from epidsl.ir.operations import COMPARISONS, ELEMENTWISE, RANDOM
from epidsl.ir.problems import Function
from epidsl_jax import backend

BINARY = {"add", "sub", "mul", "div", "pow", "min", "max", *COMPARISONS}


def assert_as_interpreted(outputs, values):
    results = backend.function(Function(tuple(outputs)))(values)
    for node, result, expected in zip(outputs, results, evaluate(outputs, values), strict=True):
        np.testing.assert_allclose(result[0], expected, rtol=1e-11, atol=1e-14, err_msg=node.op)


def test_elementwise_operations_at_awkward_values():
    awkward = np.array([0, 1, -1.5, 1e-12, 0.3, 49, 1e10, -800.5, np.inf, np.nan])
    x, y = graph.placeholder("x", (10, 1)), graph.placeholder("y", (1, 10))
    names = sorted(ELEMENTWISE.keys() - RANDOM - {"where", "digamma", "trigamma"})
    outputs = [graph.apply(op, *((x, y) if op in BINARY else (x,))) for op in names]
    positive = graph.apply("finite", graph.apply("abs", x)) + 1e-3
    outputs += [graph.apply(op, positive) for op in ("digamma", "trigamma")]
    outputs += [graph.where(x, y, 2.0), graph.apply("floor", x / 49), graph.largest(x)]
    assert_as_interpreted(outputs, {x: awkward[:, None], y: awkward[None]})


def test_array_operations():
    random = np.random.default_rng(1)
    x, big = graph.placeholder("x", (3, 200)), graph.placeholder("big", (40, 40))
    hub = np.append(np.zeros(150, int), random.integers(0, 90, 50))
    stack = graph.reshape(x[:, :16], (3, 4, 4))
    outputs = [
        graph.take(x, random.integers(0, 200, 300), 1),
        x[:, 5:100:3],
        graph.scatter(x, hub, 100, 1),
        graph.scatter(x, [7, 2, 7], 9, 0),
        graph.scatter(x, [1, 3, 5], 9, 0),
        graph.cumsum(x),
        graph.total(graph.transpose(x), [0]),
        graph.matmul(stack, stack),
        big @ big,
        big @ x[0, :40],
        x[0, :40] @ big,
        graph.solve(stack * (1 - np.eye(4)), stack),
        graph.solve(big, x[0, :40]),
        graph.search(np.linspace(-1, 1, 50), x),
        graph.search(np.array([-1.0, 0, 1]), graph.apply("floor", x)),
        graph.pick(x[0, :5], graph.apply("floor", 4 * x)),
    ]
    assert_as_interpreted(outputs, {node: random.normal(size=node.shape) for node in (x, big)})


@pytest.fixture(scope="module")
def draws():
    """Binomial, Poisson and gamma draws, with the first number as each one's size."""
    size, chance = graph.placeholder("size"), graph.placeholder("chance")
    counters = np.arange(100_000.0)
    outputs = (
        graph.apply("binomial", 1, counters, size, chance),
        graph.apply("poisson", 2, counters, size),
        graph.apply("gamma", 3, counters, size),
    )
    compiled = backend.function(Function(outputs))
    return lambda n, p=0.0: [x[0] for x in compiled({size: np.array(n), chance: np.array(p)})]


def assert_drawn_from(sample, distribution):
    edges = np.unique(distribution.ppf(np.r_[1e-3, np.linspace(0.02, 0.98, 49), 0.999]))
    edges = edges[distribution.sf(edges) > 0]
    expected = np.diff(np.r_[0, distribution.cdf(edges), 1]) * len(sample)
    counts = np.bincount(np.searchsorted(edges, sample), minlength=len(expected))
    assert stats.chisquare(counts, expected).pvalue > 1e-4


@pytest.mark.parametrize(
    ("n", "p"), [(1, 0.3), (30, 0.9), (19, 0.5), (20, 0.5), (1e4, 0.01), (1e10, 2e-10), (1e10, 0.7)]
)
def test_binomial(draws, n, p):
    assert_drawn_from(draws(float(n), p)[0], stats.binom(int(n), p))


@pytest.mark.parametrize("size", [0.2, 1.0, 9.9, 10.0, 300.0, 1e10])
def test_poisson_and_gamma(draws, size):
    _, counts, amounts = draws(size)
    assert_drawn_from(counts, stats.poisson(size))
    assert_drawn_from(amounts, stats.gamma(size))


def test_draws_at_the_edges_of_their_domains(draws):
    assert np.isnan(draws(-1.0, 0.5)).all()
    assert np.isnan(draws(np.nan, 0.5)).all()
    assert np.isnan(draws(3.0, 1.5)[0]).all()
    assert (draws(7.0, 1.0)[0] == 7).all()
    assert not np.any(draws(0.0, 0.5))


def test_traced_derivatives_follow_the_rules_of_the_ir():
    x = graph.placeholder("x", (4,))
    zero, negative, a, b = x
    matrix = graph.reshape(graph.concat([zero, a, b, a * b]), (2, 2))
    total = (
        a * zero**0.9
        + b * zero / (zero * a)
        + graph.where(negative > 0, a * graph.apply("sqrt", negative), b**3)
        + a * graph.maximum(0, zero)
        + graph.total(graph.solve(matrix, x[2:] * x[2:]))
    )
    slope = gradient(total, x)
    point = np.array([0.0, -1, 2, 3])
    traced = backend.trace_function(Function((total,)))
    with jax.enable_x64(True):
        hessian, first = jax.jit(
            jax.jacfwd(lambda at: 2 * (jax.grad(lambda v: traced({x: v})[0])(at),), has_aux=True)
        )(point)
    expected = evaluate([slope, gradient(slope[2], x)], {x: point})
    np.testing.assert_allclose([first, hessian[2]], expected, atol=1e-12)
