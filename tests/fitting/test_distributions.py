import numpy as np
import pytest
from scipy import optimize, stats

from epidsl import DataError, ModelError
from epidsl.analysis.fitting.distributions import FAMILIES
from epidsl.analysis.fitting.truncation import share_within
from epidsl.ir import graph

PEERS = {
    "Normal": (stats.norm, (3.0, 2.0)),
    "LogNormal": (lambda m, s: stats.lognorm(s, scale=np.exp(m)), (1.0, 0.4)),
    "Poisson": (stats.poisson, (7.0,)),
    "NegBinomial": (lambda m, k: stats.nbinom(k, k / (k + m)), (20.0, 3.0)),
    "Binomial": (stats.binom, (40.0, 0.3)),
    "Beta": (stats.beta, (2.0, 5.0)),
    "Gamma": (lambda a, b: stats.gamma(a, scale=1 / b), (3.0, 0.5)),
    "Exponential": (lambda rate: stats.expon(scale=1 / rate), (0.4,)),
    "Uniform": (lambda a, b: stats.uniform(a, b - a), (1.0, 4.0)),
}


def log_density(name, y, *args):
    peer = PEERS[name][0](*args)
    return peer.logpmf(y) if FAMILIES[name].counts else peer.logpdf(y)


def drawn(name, count):
    args = (np.full(count, value) for value in PEERS[name][1])
    return FAMILIES[name].draw(np.random.default_rng(1), *args).astype(float)


def folded(node):
    return graph.number(node) if graph.number(node) is not None else node.data


@pytest.mark.parametrize("name", PEERS)
def test_density_moments_and_draws_are_scipys(name):
    (make, args), y = PEERS[name], drawn(name, 4000)
    nodes, peer = [graph.const(value) for value in args], make(*args)
    ours = folded(FAMILIES[name].log_density(graph.const(y), *nodes))
    np.testing.assert_allclose(ours, log_density(name, y, *args), rtol=1e-11)
    moments = [folded(node) for node in FAMILIES[name].moments(*nodes)]
    np.testing.assert_allclose(moments, [peer.mean(), peer.std()])
    np.testing.assert_allclose([y.mean(), y.std()], moments, rtol=0.06)


@pytest.mark.parametrize(("size", "peer"), [(101.0, "NegBinomial"), (1e14, "Poisson")])
def test_a_large_size_keeps_its_digits(size, peer):
    y = np.array([0.0, 3, 50, 400])
    ours = FAMILIES["NegBinomial"].log_density(*map(graph.const, (y, 40.0, size)))
    args = (40.0, size)[: 1 + (peer == "NegBinomial")]
    np.testing.assert_allclose(ours.data, log_density(peer, y, *args), rtol=1e-10)


@pytest.mark.parametrize("name", [name for name in PEERS if name not in ("Uniform", "Binomial")])
def test_fit_finds_scipys_maximum(static, table, name):
    y, truth = drawn(name, 60), PEERS[name][1]
    names = "ab"[: len(truth)]
    model = static(
        "; ".join(f"{n} = 1 in [0, inf]" for n in names),
        f'estimate {", ".join(names)}; observe "y" ~ {name}({", ".join(names)})',
    )
    result = model.fit(table(y))
    peer = optimize.minimize(
        lambda x: -log_density(name, y, *x).sum(), truth, method="Nelder-Mead", tol=1e-9
    )
    np.testing.assert_allclose(result["estimate"], peer.x, rtol=1e-5)
    assert result["log_likelihood"] == pytest.approx(-peer.fun, abs=1e-8)
    assert result["converged"]


def test_binomial_has_its_closed_form(static, table):
    y = drawn("Binomial", 50)
    result = static("p = 0.99 in [0, 1]", 'estimate p; observe "y" ~ Binomial(40, p)').fit(table(y))
    p = y.mean() / 40
    assert result["p"] == pytest.approx(p)
    assert result["standard_error"].item() == pytest.approx(np.sqrt(p * (1 - p) / 2000))


def test_uniform_ends_at_the_largest_value(static, table):
    y = drawn("Uniform", 30)
    result = static("b = 9", 'estimate b; observe "y" ~ Uniform(1, b)').fit(table(y))
    assert result["b"] == pytest.approx(y.max(), rel=1e-5)


@pytest.mark.parametrize(
    ("draw", "bad", "words"),
    [
        ("Poisson(a)", -1, "whole numbers"),
        ("NegBinomial(a, 2)", 2.5, "rates or averages"),
        ("LogNormal(a, 1)", 0, "above 0"),
        ("Exponential(a)", -0.1, "at least 0"),
        ("Binomial(10, a / 2)", 11, "Binomial(10,"),
        ("Uniform(0, 5) ", 6, "Uniform(0, 5)"),
    ],
)
def test_a_value_outside_the_support_is_named(static, tmp_path, draw, bad, words):
    (path := tmp_path / "y.csv").write_text(f"time,y\n1,1\n2,{bad}\n3,2\n")
    with pytest.raises(DataError, match=r"y\.csv.*(line|row) 3") as caught:
        static("a = 1", f'estimate a; observe "y" ~ {draw}').fit(path)
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("name", "args", "low", "high"),
    [
        ("Normal", (1, 2), 0, np.inf),
        ("Normal", (-8, 1), 0, 3),
        ("LogNormal", (0.5, 1), 0, 2),
        ("Gamma", (0.3, 2), 0, 1),
        ("Gamma", (400, 2), 190, np.inf),
        ("Beta", (0.5, 0.4), 0.2, 1),
        ("Beta", (30, 50), 0, 0.4),
        ("Exponential", (2,), 0.5, np.inf),
        ("Uniform", (0, 4), 1, 3),
    ],
)
def test_the_share_of_a_prior_in_a_range(name, args, low, high):
    peer = PEERS[name][0](*args)
    *nodes, first, last = (graph.const([value]) for value in (*args, low, high))
    share = folded(share_within(name, nodes, first, last))
    assert share == pytest.approx(peer.sf(low) - peer.sf(high), rel=1e-6, abs=0)


def test_a_prior_moves_the_mode_and_adds_no_jacobian(static, table):
    model = static("a = 1", 'estimate a ~ Gamma(3, 2); observe "y" ~ Poisson(a)')
    data = table([4, 6, 2])
    result = model.fit(data)
    assert result["a"] == pytest.approx((12 + 3 - 1) / (3 + 2))
    assert result["standard_error"].item() == pytest.approx(np.sqrt(14) / 5)
    assert result["log_likelihood"] == pytest.approx(stats.poisson.logpmf([4, 6, 2], 2.8).sum())
    assert model.fit(data, priors=False)["a"] == pytest.approx(4)


def test_a_prior_that_reads_an_estimate_is_truncated(static, table):
    block = """estimate a in [0, inf] ~ Normal(m, 1); estimate m ~ Normal(0, 2)
        observe "y" ~ Normal(a, 1)"""
    y = [0.9, 0.4, 1.1]

    def depth(x):
        prior = stats.truncnorm.logpdf(x[0], -x[1], np.inf, x[1]) + stats.norm.logpdf(x[1], 0, 2)
        return -prior - stats.norm.logpdf(y, x[0]).sum()

    peer = optimize.minimize(depth, [1, 0.5], method="Nelder-Mead", tol=1e-10).x
    np.testing.assert_allclose(static("a = 1; m = 1", block).fit(table(y))["estimate"], peer, 1e-5)


def test_a_uniform_prior_is_a_range(static, table):
    model = static("a = 9", 'estimate a ~ Uniform(1, 3); observe "y" ~ Poisson(a)')
    assert model.fit(table([4, 6, 2]))["a"] == 3
    assert model.fit(table([4, 6, 2]), priors=False)["a"] == pytest.approx(4)


def test_a_prior_of_whole_numbers_is_refused(static, table):
    with pytest.raises(ModelError, match="cannot be a prior"):
        static("a = 1", 'estimate a ~ Poisson(3); observe "y" ~ Poisson(a)').fit(table([1]))
