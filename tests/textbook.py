"""Models whose R0 is known in closed form. Each formula takes a namespace of the parameters."""

import functools
import warnings
from math import log, sqrt
from types import SimpleNamespace

import epidsl

SIR = """
time 0 to 200
parameters { beta = 0.5; gamma = 0.2 }
compartments { S = 999; I = 1; R }
infected I
let N = S + I + R
flows { infection: S -> I at beta * I / N; I -> R at gamma }
"""

MODELS = {
    "closed SIR": (SIR, lambda p: p.beta / p.gamma),
    "mass action": (
        """parameters { beta = 5e-4; gamma = 0.2; N = 1000; cases = 10 }
        compartments { S = N - cases; I = cases; R }; infected I
        flows { S -> I at beta * I; I -> R at gamma }""",
        lambda p: p.beta * p.N / p.gamma,
    ),
    "closed SIRS with vaccination": (
        """parameters { beta = 0.6; gamma = 0.2; omega = 0.01; v = 0.004 }
        compartments { S = 0.99; I = 0.01; R }; infected I
        flows { S -> I at beta * I; I -> R at gamma; R -> S at omega; S -> R at v }""",
        lambda p: p.beta / p.gamma * p.omega / (p.omega + p.v),
    ),
    "SEIR with births that replace deaths": (
        """parameters { beta = 0.6; sigma = 0.3; gamma = 0.2; mu = 0.01; p = 0.3 }
        compartments { S = 990; E; I = 10; R }; infected E, I
        let N = S + E + I + R
        flows { outside -> S total (1 - p) * mu * N; outside -> R total p * mu * N
          S -> E at beta * I / N; E -> I at sigma; I -> R at gamma; S, E, I, R -> outside at mu }""",
        lambda p: (1 - p.p) * p.beta * p.sigma / ((p.sigma + p.mu) * (p.gamma + p.mu)),
    ),
    "two kinds of case": (
        """parameters { beta = 0.6; eta = 0.4; q = 0.3; sigma = 0.3; gamma = 0.2; delta = 0.15 }
        compartments { S = 0.99; E = 0.01; A; I; R }; infected E, A, I
        flows { S -> E at beta * (I + eta * A); E -> A at q * sigma; E -> I at (1 - q) * sigma
          I -> R at gamma; A -> R at delta }""",
        lambda p: p.beta * ((1 - p.q) / p.gamma + p.q * p.eta / p.delta),
    ),
    "Ross and Macdonald": (
        """parameters { a = 0.3; b = 0.4; c = 0.5; r = 0.05; g = 0.1; H = 1000; M = 4000 }
        compartments { S = H - 1; I = 1; U = M; V }; infected I, V
        flows { S -> I at a * b * V / H; I -> S at r; U -> V at a * c * I / H; V -> U at g }""",
        lambda p: sqrt(p.a**2 * p.b * p.c * p.M / (p.H * p.r * p.g)),
    ),
    "Ross and Macdonald, from host to host": (
        """parameters { a = 0.3; b = 0.4; c = 0.5; r = 0.05; g = 0.1; H = 1000; M = 4000 }
        compartments { S = H - 1; I = 1; U = M; V }; infected I, V; infections bites
        flows { bites: S -> I at a * b * V / H; I -> S at r; U -> V at a * c * I / H; V -> U at g }""",
        lambda p: p.a**2 * p.b * p.c * p.M / (p.H * p.r * p.g),
    ),
    "vertical transmission": (
        """parameters { beta = 0.3; gamma = 0.1; mu = 0.02; q = 0.4 }
        compartments { S = 0.99; I = 0.01; R }; infected I
        flows { outside -> S total mu * (S + R + (1 - q) * I); outside -> I total q * mu * I
          S -> I at beta * I; I -> R at gamma; S, I, R -> outside at mu }""",
        lambda p: (p.beta + p.q * p.mu) / (p.gamma + p.mu),
    ),
    "logistic hosts": (
        """parameters { r = 0.5; K = 40; beta = 0.8; sigma = 12; alpha = 20 }
        compartments { S = 1; E; I = 0.1 }; infected E, I
        flows { outside -> S total r * S; S -> E at beta * I; E -> I at sigma
          I -> outside at alpha; S, E, I -> outside at r * (S + E + I) / K }""",
        lambda p: p.beta * p.K * p.sigma / ((p.sigma + p.r) * (p.alpha + p.r)),
    ),
    "water that is not declared infected": (
        """parameters { beta = 0.5; K = 1e6; xi = 10; delta = 0.33; gamma = 0.2; mu = 1e-4; H = 2e4 }
        compartments { S = H - 1; I = 1; R }; variables { B = 50 }; infected I
        equations { B' = xi * I - delta * B }
        flows { outside -> S total mu * H; S -> I at beta * B / (K + B); I -> R at gamma
          S, I, R -> outside at mu }""",
        lambda p: p.beta * p.H * p.xi / (p.K * p.delta * (p.gamma + p.mu)),
    ),
    "relapse": (
        """parameters { beta = 0.1; gamma = 0.2; mu = 0.02; rho = 0.05 }
        compartments { S = 0.99; I = 0.01; R }; infected I; infections infection
        flows { outside -> S total mu; infection: S -> I at beta * I; I -> R at gamma
          R -> I at rho; S, I, R -> outside at mu }""",
        lambda p: p.beta * (p.rho + p.mu) / (p.mu * (p.gamma + p.rho + p.mu)),
    ),
    "a last stage that never ends and infects nobody": (
        """parameters { beta = 0.5; gamma = 0.2 }
        compartments { S = 0.99; I = 0.01; C }; infected I, C
        flows { S -> I at beta * I; I -> C at gamma }""",
        lambda p: p.beta / p.gamma,
    ),
    "stages": (
        """index stage = 1..4; parameters { beta = 0.5; gamma = 0.2 }
        compartments { S = 0.99; I[k in stage] = 0.01 if k == 1 else 0; R }; infected I
        flows { S -> I[1] at beta * sum(I); I[k] -> I[k + 1] at 4 * gamma; I[4] -> R at 4 * gamma }""",
        lambda p: p.beta / p.gamma,
    ),
    "strains": (
        """parameters { b1 = 0.5; b2 = 0.6; g1 = 0.2; g2 = 0.3; mu = 0.01; s = 0.5 }
        compartments { S = 0.98; I1 = 0.01; I2 = 0.01 }; infected I1, I2
        flows { outside -> S total mu; S -> I1 at b1 * I1; S -> I2 at b2 * I2; I1 -> I2 at s * I2
          I1 -> S at g1; I2 -> S at g2; S, I1, I2 -> outside at mu }""",
        lambda p: max(p.b1 / (p.g1 + p.mu), p.b2 / (p.g2 + p.mu)),
    ),
    "conditions on the infected": (
        """parameters { beta = 0.5; gamma = 0.2; r = 0.1; beds = 0.05; k = 3 }
        compartments { S = 0.99; I = 0.01; R }; infected I
        flows { S -> I at beta * I * exp(-k * sqrt(I)) if I > 0 else 0; I -> R at gamma
          I -> R total min(r * I, beds) }""",
        lambda p: p.beta / (p.gamma + p.r),
    ),
    "Reed and Frost": (
        """parameters { p = 0.002; gamma = 0.4 }
        compartments { S = 999; I = 1; R }; infected I
        every 1 { S -> I chance 1 - (1 - p)^I; I -> R chance gamma }""",
        lambda p: -1000 * log(1 - p.p) / p.gamma,
    ),
    "two blocks a day": (
        """parameters { beta = 0.5; gamma = 0.25; sigma = 0.4; care = 0.3; cut = 0.4 }
        compartments { S = 999; A; E; I = 1; R }; infected E, I
        every 1 { S -> A chance care; A -> S chance 1 - care }
        every 1 { S -> E chance 1 - exp(-beta * I / 1000); A -> E chance 1 - exp(-cut * beta * I / 1000)
          E -> I chance sigma; I -> R chance gamma }""",
        lambda p: p.beta * (1 - p.care + p.cut * p.care) / p.gamma,
    ),
}


@functools.cache
def quiet(text):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", epidsl.EpiWarning)
        return epidsl.loads(text)


def closed_form(name, values):
    return MODELS[name][1](SimpleNamespace(**values))


def shaken(model, random):
    """Each parameter within 20% of its value."""
    return {name: value * random.uniform(0.8, 1.2) for name, value in model.parameters.items()}
