"""Random runs, lattices and sparse borders, beside rebop and hand-written NumPy."""

from __future__ import annotations

import csv
import re
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np
import rebop
from scipy import sparse, special, stats

import epidsl
from harness import cold, report, report_value, seconds

MODELS = Path(__file__).parent.parent / "models"

SIR = """
time 0 to 200 step 2
parameters { beta = 0.3; gamma = 0.1; N = 10000 }
compartments { S = N - 10; I = 10; R }
flows { S -> I at beta * I / N; I -> R at gamma }
"""

RING = """
time 0 to 200 step 20
index place = 1..{places}
parameters {{ border[place, place] = table("{borders}") }}
compartments {{ S[place] = 1000; I[x in place] = mod(x, 50) == 1; R[place] }}
every 1 {{
  S[x] -> I[x] chance 1 - exp(-(I[x] + 0.1 * sum(border[x, y] * I[y] for y in place)) / 4000)
  I[x] -> R[x] chance 0.2
}}
"""


def exact_jumps() -> None:
    model, peer = epidsl.loads(SIR), rebop.Gillespie()
    peer.add_reaction(0.3 / 10_000, ["S", "I"], ["I", "I"])
    peer.add_reaction(0.1, ["I"], ["R"])
    peer.gillespie.set_init({"S": 9990, "I": 10, "R": 0})

    def theirs() -> np.ndarray:
        # Its inner routine, which spares it a Dataset for each run.
        runs = (peer.gillespie.run(200, 100, params={}, seed=seed) for seed in range(1000))
        return np.array([counts["R"][-1] for _, counts in runs])

    def ours(runs: int = 1000) -> np.ndarray:
        return model.simulate(runs=runs, seed=1, jumps="exact")["R"].values[:, -1]

    assert stats.ks_2samp(ours(), theirs()).pvalue > 1e-4
    took = seconds(ours)
    report("1,000 exact runs of an SIR model", took, seconds(theirs), "rebop", 0.5)
    report("Ten times the runs", took, seconds(lambda: ours(100)), "100 runs", 12)


def lattice_model(rows: int, columns: int) -> tuple[epidsl.Model, np.ndarray]:
    text = (MODELS / "lattice_game.epi").read_text("utf-8").replace("0 to 10 ", "0 to 200 ")
    text = re.sub(r"row += 1\.\.3", f"row = 1..{rows}", text)
    text = re.sub(r"column += 1\.\.3", f"column = 1..{columns}", text)
    start = (np.random.default_rng(1).random((rows, columns)) < 0.9).astype(float)
    model = epidsl.loads(re.sub(r"\[\[.*\]\]", "0", text))
    return model.set(start=start, a=1, b=0, c=1.25, d=0.125), start


def lattice_by_hand(start: np.ndarray) -> np.ndarray:
    def around(x: np.ndarray, combine: Callable, edge: float) -> np.ndarray:
        wide = np.full((x.shape[0] + 2, x.shape[1] + 2), edge)
        wide[1:-1, 1:-1] = x
        upright = combine(wide[:-2, 1:-1], wide[2:, 1:-1])
        return combine(upright, combine(wide[1:-1, :-2], wide[1:-1, 2:]))

    plays_a, neighbours = start > 0, around(np.ones(start.shape), np.add, 0.0)
    shares = [plays_a.mean()]
    for _ in range(200):
        with_a = around(plays_a, np.add, 0.0)
        score = np.where(plays_a, with_a, 1.25 * with_a + 0.125 * (neighbours - with_a))
        own = np.where(plays_a, score, -np.inf), np.where(plays_a, -np.inf, score)
        best_a, best_b = (np.maximum(x, around(x, np.maximum, -np.inf)) for x in own)
        plays_a = np.where(best_a == best_b, plays_a, best_a > best_b)
        shares.append(plays_a.mean())
    return np.array(shares)


def lattices() -> None:
    model, start = lattice_model(100, 100)
    np.testing.assert_allclose(model.simulate(keep="share_A")["share_A"], lattice_by_hand(start))
    took = seconds(lambda: model.simulate(keep="share_A"))
    report("A 100 by 100 lattice game", took, seconds(lambda: lattice_by_hand(start)), "NumPy", 1)
    wider, _ = lattice_model(100, 1000)
    longer = seconds(lambda: wider.simulate(keep="share_A"))
    report("Ten times the cells", longer, took, "100 by 100", 12)


def kansas_by_hand(runs: int | None) -> np.ndarray:
    """Those ever infected by each day, with runs last. With no `runs`, expected values."""
    with open(MODELS / "kansas" / "counties.csv", encoding="utf-8") as file:
        people = {row["name"]: float(row["population"]) for row in csv.DictReader(file)}
    at, N = {name: k for k, name in enumerate(people)}, np.array(list(people.values()))[:, None]
    border = np.zeros((len(at), len(at)))
    with open(MODELS / "kansas" / "borders.csv", encoding="utf-8") as file:
        for row in csv.DictReader(file):
            border[at[row["county"]], at[row["neighbour"]]] = 1
    hub, same = np.isin(list(at), ["Sedgwick", "Johnson"]), np.eye(len(at))
    far = (hub[:, None] | hub) * (1 - same)
    far *= 0.05 / far.sum(1, keepdims=True)
    kernel = 0.75 * same + 0.2 * border / border.sum(1, keepdims=True) + far
    form = sparse.csr_array if runs else np.asarray
    block, kernel, far = form(border + same), form(kernel), form(far)
    rng, N_l = np.random.default_rng(1), block @ N
    take = (lambda n, p: rng.binomial(n.astype(np.int64), p)) if runs else np.multiply

    infected = np.zeros((len(at), runs or 1))
    infected[at["Cheyenne"]] = 1
    S, careful, cases = N - infected, 0 * infected, [infected.sum(0)]
    for _ in range(600):
        local = (block @ infected) / N_l / (1 + (block @ careful) / (block @ S))
        state = infected.sum(0) / N.sum() / (1 + careful.sum(0) / S.sum(0))
        careful = take(S, special.expit(-1 + 0.5 * (100 * local + 10 * state)))
        contacts = rng.poisson(10, S.shape) if runs else 10
        p, cancelled = infected / N, np.log((np.e * infected + 100) / (infected + 100))
        met = kernel @ p
        met_less = met + p * (far @ cancelled) - far @ (cancelled * p)
        normal_ill = take(S - careful, -np.expm1(contacts * np.log(1 - 0.045) * met))
        careful_ill = take(careful, -np.expm1(0.5 * contacts * np.log(1 - 0.0225) * met_less))
        infected = infected - take(infected, 0.294) + normal_ill + careful_ill
        S, careful = S - normal_ill - careful_ill, careful - careful_ill
        cases.append(N.sum() - S.sum(0))
    return np.array(cases)


def kansas() -> None:
    model = epidsl.load("kansas_game")

    def ours(runs: int | None) -> np.ndarray:
        return model.simulate(runs=runs, seed=1 if runs else None, keep="cases")["cases"].values

    np.testing.assert_allclose(ours(None), kansas_by_hand(None)[:, 0], rtol=1e-8)
    assert stats.ks_2samp(ours(100)[:, -1], kansas_by_hand(100)[-1]).pvalue > 1e-4
    for runs, work in ((None, "one plain run"), (100, "100 random runs")):
        times = (seconds(lambda f=f, runs=runs: f(runs)) for f in (ours, kansas_by_hand))
        report(f"kansas_game, {work}", *times, "NumPy", 1)
    totals = "keep=['cases', 'prevalence', 'switchers']"
    script = f"import epidsl; epidsl.load('kansas_game').simulate(runs=1000, seed=1, {totals})"
    _, memory = cold([sys.executable, "-c", script], repeats=1)
    report_value("kansas_game, 1,000 runs that keep totals", memory, "GB", 1)


def borders() -> None:
    times = []
    with tempfile.TemporaryDirectory() as folder:
        for places in (300, 3000):
            path = Path(folder, f"{places}.csv")
            pairs = (
                f"{x + 1},{(x + d) % places + 1}" for x in range(places) for d in (-7, -1, 1, 7)
            )
            path.write_text("\n".join(["from,to", *pairs]), "utf-8")
            model = epidsl.loads(RING.format(places=places, borders=path.as_posix()))
            times.append(seconds(lambda model=model: model.simulate(runs=4, seed=1)))
    report("Ten times the places and borders", times[1], times[0], "300 places", 12)


if __name__ == "__main__":
    for benchmark in (exact_jumps, lattices, kansas, borders):
        benchmark()
