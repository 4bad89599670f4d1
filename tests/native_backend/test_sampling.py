"""Each branch of each sampler against its exact distribution."""

import numpy as np
import pytest
from scipy import stats

from epidsl.ir import graph
from epidsl.ir.problems import Function
from epidsl_native import backend

DRAWS = 400_000


def draws(op, *parameters, count=DRAWS):
    key, inputs = graph.placeholder("key"), [graph.placeholder("x") for _ in parameters]
    node = graph.apply(op, key, np.arange(count // 100), *inputs)
    values = {x: np.array(float(value)) for x, value in zip(inputs, parameters, strict=True)}
    return backend.function(Function((node,)))({key: np.arange(100.0), **values})[0]


@pytest.mark.parametrize(
    ("op", "parameters"),
    [
        ("uniform", ()),
        *(("binomial", x) for x in [(1, 0.3), (30, 0.5), (41, 0.5), (500, 0.9), (70, 0.99)]),
        *(("binomial", (10**10, p)) for p in (1e-11, 1.9e-9, 3e-9, 0.4, 1 - 1e-9)),
        *(("poisson", (mean,)) for mean in (0.02, 3, 19.9, 20, 400, 1e10)),
        *(("gamma", (shape,)) for shape in (0.05, 0.9, 1, 7.5, 1e10)),
    ],
)
def test_draws_follow_their_distribution(op, parameters):
    law = getattr(stats, "binom" if op == "binomial" else op)(*parameters)
    edges = np.unique(law.ppf([1e-4, 1e-3, *np.linspace(0.01, 0.99, 60), 0.999, 0.9999]))
    edges = edges[law.sf(edges) > 2e-5]
    expected = DRAWS * np.diff([0, *law.cdf(edges), 1])
    bins = np.searchsorted(edges, draws(op, *parameters).ravel())
    assert stats.chisquare(np.bincount(bins, minlength=len(expected)), expected).pvalue > 1e-4


def test_neighbouring_keys_and_counters_are_independent():
    u = draws("uniform")
    for a, b in [(u[1:], u[:-1]), (u[:, 1:], u[:, :-1]), (u[1:, :-1], u[:-1, 1:])]:
        cells, *_ = np.histogram2d(a.ravel(), b.ravel(), 20, [[0, 1], [0, 1]])
        assert stats.chisquare(cells.ravel()).pvalue > 1e-4


@pytest.mark.parametrize(
    ("op", "parameters", "expected"),
    [
        ("binomial", (0, 0.5), 0),
        ("binomial", (7, 0), 0),
        ("binomial", (7, 1), 7),
        ("binomial", (-1, 0.5), np.nan),
        ("binomial", (7, 1.1), np.nan),
        ("binomial", (np.inf, 0.5), np.nan),
        ("poisson", (0,), 0),
        ("poisson", (-1,), np.nan),
        ("poisson", (np.nan,), np.nan),
        ("gamma", (-1,), np.nan),
    ],
)
def test_the_edges_of_each_domain(op, parameters, expected):
    np.testing.assert_array_equal(draws(op, *parameters, count=100), expected)
