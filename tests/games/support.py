"""Small games that several test files share."""

import numpy as np

import epidsl

SIR = """
parameters {{
  mu = 0.02; gamma = 2; R = 5; beta = R * (gamma + mu)
  {parameters}
}}
compartments {{ S = 0.99; I = 0.01; V }}
infected I
flows {{
  outside -> S total (1 - ({covered})) * mu
  outside -> V total ({covered}) * mu
  infection: S -> I at {contact} * beta * I
  I -> V at gamma
  S, I, V -> outside at mu
}}
game {{
{game}
}}
"""


def sir(game, parameters="p = 0 in [0, 1]; C = 0.5", covered="p", contact="1"):
    """With coverage p and contact c, an unvaccinated newborn's risk is 1 - 1 / (R c (1 - p))."""
    return epidsl.loads(SIR.format(**locals()))


def rows(result, *names):
    """One row for each equilibrium, without the padding."""
    found = np.column_stack([result[name].values for name in names])
    return found[: int(result["count"])]
