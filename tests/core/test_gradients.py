"""Derivatives of trajectories against closed forms, through JAX and through `sensitivity`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import epidsl

pytestmark = pytest.mark.filterwarnings("ignore:JAX's float64")

SWITCHES = """
time 0 to 10 step 5
parameters { t0 = 3; t1 = 4; k = 0.5; level = 0.25; half = k / 2 }
compartments { X = 1; Empty }
variables { x; clock; since; late; root }
flows { X -> outside at 2 * half; outside -> Empty total Empty^0.9 + k * Empty / Empty }
equations {
  x' = 1 if t < t0 else 0
  since' = clock
  late' = 1 if X < level else 0
  root' = sqrt(root) if root > 0 else 0
}
at t1 { clock = 1 }
let all = x + 10 * since + 100 * late + X + Empty + root
"""
VALUES = {"t0": 3.0, "t1": 4.0, "k": 0.5, "level": 0.25}
# all(10) = t0 + 10 (10 - t1) + 100 (10 + log(level) / k) + exp(-10 k)
SLOPES = {"t0": 1, "t1": -10, "k": -400 * np.log(0.25) - 10 * np.exp(-5), "level": 800}


@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_switches_and_singular_points_under_jax(mode):
    run = epidsl.loads(SWITCHES).differentiable("simulate")
    slopes = jax.jit(mode(lambda values: run(values)["all"][-1]))(VALUES)
    assert {name: float(x) for name, x in slopes.items()} == pytest.approx(SLOPES, rel=1e-6)


def test_switches_and_singular_points_by_sensitivity(backend):
    result = epidsl.loads(SWITCHES).sensitivity("simulate", "all", backend=backend).sel(time=10)
    expected = SLOPES | {"half": 2 * SLOPES["k"]}
    assert result.derivative.to_series().to_dict() == pytest.approx(expected, rel=1e-6)
    assert result.elasticity.sel(parameter="t0") == pytest.approx(3 / float(result.value), rel=1e-6)


def test_vmap_over_an_indexed_parameter():
    run = epidsl.loads("""
        index age = 1..2
        parameters { rate[age] = 1; N = 5 }
        compartments { X[age] = N }
        flows { X[a] -> outside at rate[a] }
    """).differentiable("simulate", times=[1, 2])
    rates = jnp.array([[0.1, 0.2], [1.0, 3.0], [0.0, 0.5]])
    slopes = jax.vmap(jax.grad(lambda rate: run({"rate": rate})["X"][-1].sum()))(rates)
    assert_allclose(slopes, -10 * np.exp(-2 * rates), rtol=1e-6)
    with pytest.raises(epidsl.EpiError, match="Did you mean `rate`"):
        run({"rat": 1.0})
    with pytest.raises(epidsl.EpiError, match="shape"):
        run({"rate": rates})
