import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epidsl

IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])

SIR = """
time 0 to {end} days
parameters {{ N = {people}; beta = 1 in [0, inf]; gamma = 0.3 in [0, inf]; I0 = 1 in [0, inf]
  rho = 1 in [0, 1] }}
compartments {{ S = N - I0; I = I0; R }}
infected I
let reported = rho * I
flows {{ infection: S -> I at beta * I / N; I -> R at gamma }}
fit {{ {block} }}
"""


@pytest.fixture(scope="session")
def sir():
    return lambda block, people=763, end=14: epidsl.loads(
        SIR.format(block=block, people=people, end=end)
    )


@pytest.fixture(scope="session")
def solved():
    """S and I of the same model, by SciPy alone."""

    def solve(times, beta, gamma, first=1.0, people=763):
        def rate(_, y):
            return [-beta * y[0] * y[1] / people, beta * y[0] * y[1] / people - gamma * y[1]]

        start, span = [people - first, first], (0, times[-1])
        return solve_ivp(rate, span, start, "DOP853", times, rtol=1e-12, atol=1e-12).y

    return solve


@pytest.fixture(scope="session")
def school():
    return pd.DataFrame({"day": np.arange(1, 15), "in_bed": IN_BED})


@pytest.fixture(scope="session")
def static():
    """A model whose observations read parameters and time alone, which has answers in closed form."""

    def make(parameters, block):
        return epidsl.loads(
            f"time 0 to 1000\nparameters {{ {parameters} }}\nvariables {{ x = 1 }}\n"
            f"equations {{ x' = 0 }}\nfit {{ {block} }}"
        )

    return make


@pytest.fixture(scope="session")
def table():
    return lambda y: pd.DataFrame({"time": np.arange(1.0, len(y) + 1), "y": y})
