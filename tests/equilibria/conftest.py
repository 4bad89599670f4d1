"""Textbook models, each loaded once."""

import functools

import pytest

import epidsl

TEXTS = {
    "sir": """
        time 0 to 100
        parameters { beta = 0.5; gamma = 0.1; mu = 0.01; omega = 0; size = 1000 }
        compartments { S = 0.999 * size; I = 0.001 * size; R; D }
        infected I
        let N = S + I + R
        flows {
          outside -> S total mu * N
          infection: S -> I at beta * I / N
          I -> R at gamma
          R -> S at omega
          S, I, R -> D at mu
        }
    """,
    # Kribs-Zaleta and Velasco-Hernández (2000): a leaky vaccine gives a backward bifurcation.
    "leaky": """
        parameters { beta = 7; gamma = 1; phi = 1; theta = 0.01; sigma = 0.1; mu = 0.01; N = 1 }
        compartments { S = 0.99 * N; V; I = 0.01 * N }
        infected I
        flows {
          outside -> S total mu * N
          S -> I at beta * I / N
          V -> I at sigma * beta * I / N
          S -> V at phi
          V -> S at theta
          I -> S at gamma
          S, V, I -> outside at mu
        }
    """,
    "strains": """
        parameters { b1 = 2; b2 = 3; super = 0 }
        compartments { S = 0.98; A = 0.01; B = 0.01 }
        infected A, B
        flows {
          S -> A at b1 * A
          S -> B at b2 * B
          B -> A at super * A
          A, B -> S at 1
        }
    """,
    # Rosenzweig and MacArthur (1963): a Hopf bifurcation at K = 3.
    "predation": """
        parameters { K = 2 }
        compartments { X = 1; Y = 1 }
        flows {
          outside -> X total X
          X -> outside at X / K + Y / (1 + X)
          outside -> Y total X * Y / (1 + X)
          Y -> outside at 0.5
        }
    """,
    # Bauch (2005): parents imitate whichever choice pays more.
    "imitation": """
        parameters { beta = 260; gamma = 25.98; mu = 0.02; kappa = 0.1; risk = 5000 }
        compartments { S = 0.5; I = 0.001 }
        variables { x = 0.5 in [0, 1] }
        infected I
        flows {
          outside -> S total mu * (1 - x)
          S -> I at beta * I
          I -> outside at gamma
          S, I -> outside at mu
        }
        equations { x' = kappa * x * (1 - x) * (risk * I - 1) }
    """,
    "treatment": """
        parameters { beta = 3; c = 3; capacity = 0.005 }
        compartments { S = 0.99; I = 0.01; R }
        infected I
        flows {
          outside -> S total 0.1
          S -> I at beta * I
          I -> R total I + c * min(I, capacity)
          S, I, R -> outside at 0.1
        }
    """,
    "discrete": """
        time 0 to 100
        parameters { beta = 0.6; gamma = 0.2 }
        compartments { S = 0.99; I = 0.01 }
        infected I
        every 1 { infection: S -> I chance beta * I; I -> S chance gamma }
    """,
}


@pytest.fixture(scope="session")
def textbook():
    return functools.cache(lambda name: epidsl.loads(TEXTS[name]))


@pytest.fixture(scope="session")
def backward():
    return epidsl.load("leishmaniasis").scenario("backward")


@pytest.fixture(scope="session")
def monkeypox():
    return epidsl.load("monkeypox")


@pytest.fixture(scope="session")
def scalar():
    """A model of one variable `x` and one parameter `r`."""

    def make(rate, bounds=""):
        return epidsl.loads(
            f"parameters {{ r = 1 }}; variables {{ x = 0.3 {bounds} }}; equations {{ x' = {rate} }}"
        )

    return make
