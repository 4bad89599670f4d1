"""A gradient, a whole fit and NUTS on the boarding-school data, against hand-written peers. All warm."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import casadi
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy.integrate import solve_ivp
from scipy.optimize import minimize
from scipy.special import gammaln

import epidsl
from harness import report, seconds

IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4.0])
DAYS = np.arange(1.0, 15)
BOYS, START = 763, [762.0, 1.0]
GUESS = {"beta": 2.0, "gamma": 0.5, "k": 10.0}
CHAINS, WARMUP, DRAWS = 2, 300, 500


def rates(s: Any, i: Any, beta: Any, gamma: Any) -> list[Any]:
    infection = beta * s * i / BOYS
    return [-infection, infection - gamma * i]


def kernel(counts: Any, mean: Any, k: Any, log: Callable[[Any], Any]) -> Any:
    """The terms of the negative binomial's log density that read the mean."""
    return log(mean / (mean + k)) * counts + k * log(k / (mean + k))


def gradient(model: Any) -> None:
    function = model.differentiable("log_likelihood")
    ours = jax.jit(jax.grad(lambda x: function({"beta": x[0], "gamma": x[1]})["log_likelihood"]))
    y, p, x = casadi.SX.sym("y", 2), casadi.SX.sym("p", 2), casadi.MX.sym("x", 2)
    problem = {"x": y, "p": p, "ode": casadi.vertcat(*rates(y[0], y[1], p[0], p[1]))}
    point, times = np.array([GUESS["beta"], GUESS["gamma"]]), []
    for method in ("adams", "bdf"):
        options = {"reltol": 1e-8, "abstol": 1e-8, "linear_multistep_method": method}
        run = casadi.integrator("run", "cvodes", problem, 0, DAYS, options)
        mean = run(x0=START, p=x)["xf"][1, :].T
        total = casadi.sum1(kernel(casadi.DM(IN_BED), mean, GUESS["k"], casadi.log))
        for slope in (casadi.gradient(total, x), casadi.jtimes(total, x, casadi.DM.eye(2))):
            peer = casadi.Function("peer", [x], [slope])
            np.testing.assert_allclose(ours(point), peer(point).full().ravel(), rtol=1e-4)
            times.append(seconds(lambda peer=peer: peer(point), 0.5))
    took = seconds(lambda: ours(point).block_until_ready())
    report("Log-likelihood gradient", took, min(times), "CasADi, CVODES, best of 4 modes", 0.1)


def whole_fit(model: Any) -> None:
    def depth(logarithms: Any, method: str) -> float:
        beta, gamma, k = np.exp(logarithms)
        mean = solve_ivp(
            lambda _, y: rates(y[0], y[1], beta, gamma),
            (0, 14),
            START,
            method,
            DAYS,
            rtol=1e-8,
            atol=1e-8,
        ).y[1]
        ways = gammaln(IN_BED + k) - gammaln(k) - gammaln(IN_BED + 1)
        return -(ways + kernel(IN_BED, np.maximum(mean, 1e-12), k, np.log)).sum()

    def peer(method: str) -> Any:
        return minimize(depth, np.log(list(GUESS.values())), (method,), "L-BFGS-B")

    result, times = model.fit(priors=False), []
    for method in ("LSODA", "DOP853"):
        np.testing.assert_allclose(result["estimate"], np.exp(peer(method).x), rtol=1e-2)
        times.append(seconds(lambda method=method: peer(method)))
    against = "L-BFGS-B around solve_ivp; one start, no errors"
    for work, starts in (("8 starts", None), ("1 start", 1)):
        took = seconds(lambda starts=starts: model.fit(priors=False, starts=starts))
        report(f"Whole fit with intervals, {work}", took, min(times), against, 0.1)


def by_hand() -> None:
    beta = numpyro.sample("beta", dist.LogNormal(np.log(2), 1))
    gamma = numpyro.sample("gamma", dist.LogNormal(np.log(0.5), 1))
    k = numpyro.sample("k", dist.LogNormal(np.log(10), 1.5))
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda _, y, p: jnp.array(rates(y[0], y[1], *p))),
        diffrax.Tsit5(),
        0.0,
        14.0,
        None,
        jnp.array(START),
        (beta, gamma),
        saveat=diffrax.SaveAt(ts=DAYS),
        stepsize_controller=diffrax.PIDController(1e-7, 1e-7),
        adjoint=diffrax.ForwardMode(),
        throw=False,
    )
    numpyro.sample("in_bed", dist.NegativeBinomial2(solution.ys[:, 1], k), obs=IN_BED.astype(int))


def sampling(model: Any) -> None:
    nuts = NUTS(
        by_hand,
        dense_mass=True,
        forward_mode_differentiation=True,
        init_strategy=numpyro.infer.init_to_value(values=GUESS),
    )

    @jax.jit  # so that the peer, too, compiles only once
    def chain(key: Any) -> Any:
        mcmc = MCMC(nuts, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
        mcmc.run(key)
        return mcmc.get_samples()

    def peer() -> Any:
        chains = [chain(jax.random.PRNGKey(seed)) for seed in range(CHAINS)]
        return np.array([[own[name] for own in chains] for name in GUESS])

    def ours() -> Any:
        posterior = model.sample(DRAWS, CHAINS, seed=1, warmup=WARMUP)["posterior"]
        return np.array([posterior[name] for name in GUESS])

    costs, means = [], []
    for work in (ours, peer):
        work()
        start = time.perf_counter()
        draws = work()
        costs.append(1000 * (time.perf_counter() - start) / min(map(effective_sample_size, draws)))
        means.append(draws.mean(axis=(1, 2)))
    np.testing.assert_allclose(*means, rtol=0.1)
    report("NUTS, 1,000 effective draws", *costs, "NumPyro and diffrax, forward mode", 1)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    boarding_school = epidsl.load("boarding_school")
    for benchmark in (gradient, whole_fit, sampling):
        benchmark(boarding_school)
