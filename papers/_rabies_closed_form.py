"""The equilibria of the rabies game in closed form, after sections 4.1 to 4.3 of the paper.

At a steady state with the force of infection f, the share of dogs that ever get rabies is
`infected_share(f)`, and it equals (1 - v) times the risk of an unvaccinated dog.
"""

import math

MU, MU_R, BETA, W = 0.08, 1.0, 2.16, 0.04
LEAST_RISK = BETA * W / (BETA * W + MU)


def force(risk: float) -> float:
    return MU * risk / (1 - risk) if risk < 1 else math.inf


def infected_share(risk: float) -> float:
    prevalence = min(force(risk) / BETA - W, 1e9)
    return (MU + MU_R) * prevalence / (MU + MU_R * prevalence)


def equilibria(cost_v: float, cost_m: float) -> list[tuple[float, float]]:
    """Each (v, r), by rising v, for costs that are not on a boundary between regimes."""
    if cost_m < LEAST_RISK:
        return [(0.0, 1.0)]
    found, share = [], infected_share(cost_m)
    if share < min(cost_v, cost_m):
        found.append((0.0, 1 - force(share) / force(cost_m)))
        if cost_v < cost_m:
            found.append((1 - share / cost_v, 1 - force(cost_v) / force(cost_m)))
    if cost_v < LEAST_RISK:
        found.append((1.0, 0.0))
    elif cost_v < cost_m and infected_share(cost_v) < cost_v:
        found.append((1 - infected_share(cost_v) / cost_v, 0.0))
    return found or [(0.0, 0.0)]
