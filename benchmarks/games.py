"""The rabies game's map of costs beside a loop of `fsolve`, and a cold `solve` beside `simulate`."""

from __future__ import annotations

import itertools
import sys
import time
from pathlib import Path

import numpy as np
from scipy.optimize import fsolve

import epidsl
from harness import EPIDSL, cold, report, report_value, seconds

sys.path.insert(0, str(Path(__file__).parents[1]))
from papers import _rabies_closed_form as closed_form  # noqa: E402

COSTS_V, COSTS_M = np.linspace(0.005, 0.995, 100), np.linspace(0.008, 0.998, 100)
SAMPLE = 500
FACES = list(itertools.product((0.0, None, 1.0), repeat=2))
GUESSES = np.random.default_rng(0).uniform(0.05, 0.95, (len(FACES), 32, 3)).tolist()
USUAL_STARTS = 5
MU, MU_R, BETA, W = closed_form.MU, closed_form.MU_R, closed_form.BETA, closed_form.W

MAP_IN_A_FRESH_PROCESS = """
import epidsl, numpy as np
costs = np.linspace(0.005, 0.995, 100)
epidsl.load("rabies_game").sweep(C_V=costs, C_M=costs + 0.003).nash()
"""


def conditions(unknown: np.ndarray, face: tuple, cost_v: float, cost_m: float) -> list[float]:
    """The steady state, and for each strategy its indifference or its end of the range."""
    S, V, I, v, r = unknown.tolist()
    force = BETA * (W + I / (S + V + I))
    risk = (1 - r) * force
    return [
        (1 - v) * MU - (risk + MU) * S,
        v * MU - MU * V,
        risk * S - (MU + MU_R) * I,
        risk / (risk + MU) - cost_v if face[0] is None else v - face[0],
        force / (force + MU) - cost_m if face[1] is None else r - face[1],
    ]


def by_fsolve(cost_v: float, cost_m: float, starts: int) -> list[tuple[float, float]]:
    """Several starts on each of the nine faces. No stability or regret is worked out."""
    found = set()
    for face, guesses in zip(FACES, GUESSES, strict=True):
        for guess in guesses[:starts]:
            v, r = (guess[k] if face[k] is None else face[k] for k in (0, 1))
            start = [(1 - v) * guess[2], v, 0.07 * (1 - v) * (1 - guess[2]), v, r]
            root, _, status, _ = fsolve(conditions, start, (face, cost_v, cost_m), full_output=True)
            if status != 1 or root.min() < -1e-9 or root[3:].max() > 1 + 1e-9:
                continue
            gains = conditions(root, (None, None), cost_v, cost_m)[3:]
            if all(
                end is None or gain * (end - 0.5) >= 0
                for end, gain in zip(face, gains, strict=True)
            ):
                found.add((round(root[3], 6) + 0.0, round(root[4], 6) + 0.0))
    return sorted(found)


def agrees(found: list | np.ndarray, cost_v: float, cost_m: float, tolerance: float) -> bool:
    expected = closed_form.equilibria(cost_v, cost_m)
    return len(found) == len(expected) and np.allclose(found, expected, rtol=0, atol=tolerance)


def peer_seconds(least_starts: int) -> tuple[float, int]:
    """For the whole map, from a sample; with the fewest starts that get the whole sample right."""
    pairs = list(itertools.product(COSTS_V.tolist(), COSTS_M.tolist()))
    sample = [
        pairs[at] for at in np.random.default_rng(1).choice(len(pairs), SAMPLE, replace=False)
    ]
    for starts in range(least_starts, len(GUESSES[0]) + 1):
        began = time.perf_counter()
        found = [by_fsolve(*costs, starts) for costs in sample]
        elapsed = time.perf_counter() - began
        if all(agrees(one, *costs, 1e-5) for one, costs in zip(found, sample, strict=True)):
            return elapsed * len(pairs) / SAMPLE, starts
    raise AssertionError("fsolve misses equilibria")


def main() -> None:
    model = epidsl.load("rabies_game").sweep(C_V=COSTS_V, C_M=COSTS_M)
    result = model.nash()
    points, counts = np.stack([result.v, result.r], axis=-1), result["count"].values
    for i, j in np.ndindex(counts.shape):
        assert agrees(points[i, j, : counts[i, j]], COSTS_V[i], COSTS_M[j], 1e-9), (i, j)
    ours = seconds(model.nash, 3.0)
    # The fewest starts that suffice can only be told from the closed form.
    for least_starts in (1, USUAL_STARTS):
        peer, starts = peer_seconds(least_starts)
        against = f"fsolve, {starts * len(FACES)} starts a point"
        report("Rabies game, 100 x 100 costs", ours, peer, against, 0.01)
    _, memory = cold([sys.executable, "-c", MAP_IN_A_FRESH_PROCESS], repeats=1)
    report_value("Rabies game, 100 x 100 costs: memory", memory, "GB", 2)
    solve, simulate = (cold([EPIDSL, verb, "rabies_game"])[0] for verb in ("solve", "simulate"))
    report("Cold `epidsl solve rabies_game`", solve, simulate, "cold `simulate`", 2)


if __name__ == "__main__":
    main()
