"""Derivatives of runs, against closed forms."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from epidsl.ir import graph
from epidsl.ir.problems import Iteration, smooth_system
from epidsl_jax import backend, trajectories
from epidsl_jax.linear_map import linear_map

TIME = graph.placeholder("t")


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def test_vmap_of_a_hessian_over_mild_stiff_and_failing_members():
    k, x = graph.placeholder("k"), graph.placeholder("x", (1,))
    rate = -k * (x - graph.apply("sin", TIME))
    system = smooth_system(TIME, x, 0.0, graph.zeros((1,)), rate, 1e-6, (x,))
    traced = backend.trace_system(system, np.array([0, 2.0]), 1e-9)

    def exact(k):
        return k * (k * np.sin(2) - np.cos(2) + jnp.exp(-2 * k)) / (1 + k * k)

    def curvatures(function):
        rates = np.array([0.7, 3e4, np.nan])
        return jax.jit(jax.vmap(jax.hessian(function)))(rates) * rates**2

    found = curvatures(lambda rate: traced({k: rate})[0][1, 0])
    np.testing.assert_allclose(found, curvatures(exact), rtol=1e-4)


def test_reverse_mode_through_a_stop_and_a_guard(monkeypatch):
    """x starts at a and grows at rate k from time s until it reaches 2; y counts the time since."""
    monkeypatch.setattr(trajectories, "_FEW", 0)
    p, state, mode = (graph.placeholder("", (size,)) for size in (3, 2, 1))
    (a, k, s), (x, y), grows = p, state, graph.apply("eq", mode[0], 1)
    rate = graph.concat([grows * k * x, mode[0] > 1])
    system = dataclasses.replace(
        smooth_system(TIME, state, 0.0, graph.concat([a, 0]), rate, 1e-6, (x + y,)),
        memory=mode,
        initial_memory=graph.zeros((1,)),
        next_stop=graph.where(mode[0], np.inf, s),
        guards=graph.concat([graph.where(grows, x - 2, -1)]),
        guard_rates=rate[:1],
        jump_memory=mode + 1,
        most_stops=2,
    )
    traced = backend.trace_system(system, np.array([2.0, 10]), 1e-9)
    forward_runs, forward = [], trajectories._ByMany._forward

    def counted(self, point, change):
        jax.debug.callback(lambda: forward_runs.append(1))
        return forward(self, point, change)

    def exact(p):
        return p[0] * jnp.exp(p[1] * (2 - p[2])) + 12 - p[2] - jnp.log(2 / p[0]) / p[1]

    monkeypatch.setattr(trajectories._ByMany, "_forward", counted)
    gradient = jax.jit(jax.grad(lambda at: traced({p: at})[0].sum()))
    point = np.array([0.5, 0.4, 1])
    np.testing.assert_allclose(gradient(point), jax.grad(exact)(point), rtol=1e-7)
    assert len(forward_runs) == 1  # only the check

    # At rest, the states allow steps that are too long for their derivatives.
    at_rest = gradient(np.array([0.0, 3, 1]))
    np.testing.assert_allclose(at_rest, [np.exp(3) + np.exp(27), 0, 0], rtol=1e-6)


def test_a_linear_map_under_every_transformation():
    def forward(point, vector):
        return jnp.cumsum(point**2 * vector)[1:]

    def backward(point, weights):
        return point**2 * jnp.cumsum(jnp.append(0, weights)[::-1])[::-1]

    @jax.custom_jvp
    def cubes(x):
        return forward(x, x) / 3

    cubes.defjvp(lambda x, dx: (cubes(*x), linear_map(forward, backward, *x, *dx, 2)))
    points = np.array([[1.0, 2, 3], [4, 5, 6]])
    for transform in jax.jacfwd, jax.jacrev, jax.hessian:
        found, expected = (
            jax.jit(jax.vmap(transform(function)))(points)
            for function in (cubes, lambda x: jnp.cumsum(x**3)[1:] / 3)
        )
        np.testing.assert_allclose(found, expected)


def test_an_iteration_is_a_constant():
    square, root = graph.placeholder("square"), graph.placeholder("root", (1,))
    loop = Iteration(root, root * 0 + 1, (root + square / root) / 2, graph.const(0), 9, (root[0],))
    traced = backend.trace_iteration(loop)
    slopes = jax.vmap(jax.grad(lambda x: x * traced({square: x})[0]))(np.array([4.0, 9]))
    np.testing.assert_allclose(slopes, [2, 3])
