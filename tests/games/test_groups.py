"""A strategy for each group."""

import itertools

import numpy as np
import pytest

import epidsl

MIXING = """
index group = 1..{n}
parameters {{
  mu = 0.02; gamma = 20; R = 6; within = 0
  p[group] = 0 in [0, 1]
  C[a in group] = 0.1 + 0.7 * a / {n}
}}
compartments {{ S[group] = 0.99; I[group] = 0.01 }}
infected I
let force[a in group] = R * (gamma + mu) * (within * I[a] + (1 - within) * sum(I) / {n})
flows {{
  outside -> S[a] total (1 - p[a]) * mu
  infection[a]: S[a] -> I[a] at force[a]
  I[a] -> outside at gamma + mu
  S[a] -> outside at mu
}}
game {{
  choose p[a] {{ vaccinate: -C[a]; abstain: -prob(S[a] -> I[a]) }}
  welfare -sum(C[a] * p[a] + infection[a] / mu for a in group)
}}
"""


@pytest.mark.parametrize("n", [2, 3, 5, 16])
def test_groups_vaccinate_in_the_order_of_their_costs(n):
    model, costs = epidsl.loads(MIXING.format(n=n)), 0.1 + 0.7 * np.arange(1, n + 1) / n
    found = model.sweep(within=[0, 1]).nash()
    assert (found["count"] == 1).all()
    assert found.convergent_stable.all()
    # Mixed at random, all run one risk; apart, each plays the basic game.
    wanted = n * (1 - 1 / (6 * (1 - costs)))
    np.testing.assert_allclose(found.p[0, 0], np.clip(wanted - np.arange(n), 0, 1), atol=1e-9)
    np.testing.assert_allclose(found.p[1, 0], wanted / n, atol=1e-9)
    # The planner stops at herd immunity, which the cheapest five sixths give.
    best = model.optimum()
    np.testing.assert_allclose(best.p, np.clip(5 * n / 6 - np.arange(n), 0, 1), atol=1e-7)


def test_equal_groups_share_a_continuum():
    found = epidsl.loads(MIXING.format(n=2)).set(C=0.5).nash()
    assert found.indifferent.values.tolist() == [True]
    np.testing.assert_allclose([found.p[0], found.p_until[0]], [[1 / 3, 1], [1, 1 / 3]])


def on_every_face(matrix, offset):
    """The equilibria of gains that are linear in the strategies, by trying all the faces."""
    found = []
    for face in itertools.product((0.0, 0.5, 1.0), repeat=len(offset)):
        x = np.array(face)
        free = x == 0.5
        x[free] = np.linalg.solve(
            matrix[np.ix_(free, free)], -(offset + matrix @ (x * ~free))[free]
        )
        gain = matrix @ x + offset
        if ((x >= 0) & (x <= 1) & (free | (gain * (x - 0.5) > 0))).all():
            found.append(x)
    return np.array(sorted(map(tuple, found)))


@pytest.mark.parametrize("n", [2, 3, 4, 6])
def test_random_linear_games_lose_no_equilibrium(n):
    model = epidsl.loads(f"""
    index group = 1..{n}
    parameters {{ x[group] = 0 in [0, 1]; A[group, group] = 0; b[group] = 0 }}
    game {{ choose x[a] {{ yes: sum(A[a, c] * x[c] for c in group); no: -b[a] }} }}
    """)
    random = np.random.default_rng(n)
    for _ in range(8):
        matrix = random.normal(size=(n, n))
        offset = -matrix @ random.uniform(0, 1, n) + random.normal(size=n) * 0.3
        found = model.set(A=matrix, b=offset).nash()
        np.testing.assert_allclose(found.x, on_every_face(matrix, offset), atol=1e-9)


def test_only_some_groups_may_choose():
    text = MIXING.format(n=2).replace("choose p[a]", "choose p[2]")
    text = text.replace("-C[a]; abstain: -prob(S[a] -> I[a])", "-0.5; abstain: -prob(S[2] -> I[2])")
    found = epidsl.loads(text).set(p=[0.9, 0]).nash()
    np.testing.assert_allclose(found.p, [[0.9, 4 / 3 - 0.9]])


def test_seniors_vaccinate_where_the_planner_would_pick_children():
    model = epidsl.load("age_vaccination_game")
    found, best = model.nash().isel(equilibrium=0), model.optimum()
    assert (found.v.values > 0).tolist() == [False, False, True]
    # A vaccination pays for itself where the force of infection on seniors is this.
    force = 1 / (11 * 73 / 74 * (1 - 0.5 / 1.5) - 1 + 73 / 74 * 0.5 / 1.5)
    assert found.force.sel(age="senior") == pytest.approx(force)
    assert best.v.sel(age="child") > 1 > best.v.sel(age="senior")
    assert pytest.approx(1) == best.R0
