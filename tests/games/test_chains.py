import numpy as np
import pytest

import epidsl


def at_start(text, backend="scipy", **values):
    model = epidsl.loads("time 0 to 1\n" + text).set(**values)
    return model.simulate(times=[0], backend=backend).isel(time=0)


LOOP = """
parameters { f = 0.3; g = 0.5; w = 0.2; m = 0.1; k = 2; slow = k / 4 }
compartments { S = 1; V; I }
flows { S -> I at f; S -> V at g; V -> S at w; I -> S at slow; S, V, I -> outside at m }
let risk = prob(S -> I)
let own_risk = prob(V -> I given g = 0)
let ill = stay(S -> I)
let ill_longer = stay(S -> I given k = 1)
let well = stay(S -> S discount 0.05)
let soon = prob(S -> I discount 0.05)
let there = prob(I -> I)
"""


def times_in(f=0.3, g=0.5, w=0.2, m=0.1, slow=0.5):
    generator = np.array([[-f - g - m, g, f], [w, -w - m, 0], [slow, 0, -slow - m]])
    return np.linalg.inv(-generator)


def test_loops_given_and_discount_match_the_fundamental_matrix(backend):
    found = at_start(LOOP, backend)
    assert found.risk == pytest.approx(0.3 / (0.9 - 0.5 * 0.2 / 0.3))
    assert found.own_risk == pytest.approx(0.2 / 0.3 * 0.3 / 0.4)
    assert found.ill == pytest.approx(times_in()[0, 2])
    assert found.ill_longer == pytest.approx(times_in(slow=0.25)[0, 2])
    assert found.well == pytest.approx(times_in(m=0.15)[0, 0])
    assert found.soon == pytest.approx(0.3 / (0.95 - 0.5 * 0.2 / 0.35))
    assert found.there == 1


def test_a_tiny_chance_keeps_its_digits():
    assert at_start(LOOP, f=1e-30, g=0).risk == pytest.approx(1e-29, rel=1e-14, abs=0)


@pytest.mark.parametrize("stages", [3, 20])
def test_chains_that_never_end_or_stand_still(stages):
    ring = f"""
    index k = 1..{stages}
    parameters {{ onward = 1; leak = 0 }}
    compartments {{ A[k] = 1; B }}
    flows {{ A[k] -> A[k + 1] at onward; A[{stages}] -> A[1] at onward; A[2] -> B at leak }}
    let chance = prob(A[1] -> B)
    let round = prob(A[2] -> A[1])
    let bounded = min(stay(A[1] -> A[2]), 1e9)
    """
    assert list(at_start(ring)[["chance", "round", "bounded"]].to_array()) == pytest.approx(
        [0, 1, 1e9]
    )
    assert list(at_start(ring, onward=0)[["chance", "round", "bounded"]].to_array()) == [0, 0, 0]
    leaky = at_start(ring, leak=0.25)
    assert [leaky.chance, leaky["round"], leaky.bounded] == pytest.approx([1, 0.8, 4])


@pytest.mark.parametrize("count", [0, 7])
def test_a_total_flow_is_a_rate_per_head_even_from_an_empty_source(count):
    text = f"""
    compartments {{ S = {count}; I = 2; R = 1 }}
    flows {{ S -> I total 0.6 * S * I / (S + I + R); S -> outside total 0.1 * S; I -> R at 1 }}
    let risk = prob(S -> R)
    """
    force = 1.2 / (count + 3)
    assert at_start(text).risk == pytest.approx(force / (force + 0.1))


@pytest.mark.parametrize("ages", [4, 15])
def test_groups_that_age_each_with_a_change_of_its_own(ages):
    text = f"""
    index age = 1..{ages}
    parameters {{ v[a in age] = 0.1 * a; f[a in age] = 1 / a }}
    compartments {{ S[age] = 1; I[age]; V }}
    flows {{ S[a] -> S[a + 1] at 0.5; S[a] -> I[a] at f[a]; S[a] -> V at v[a] }}
    let ever[a in age] = prob(S[a] -> I)
    let refusing[a in age] = prob(S[a] -> I given v[a] = 0)
    let never[a in age] = prob(S[a] -> I given v = 0)
    let reaches[a in age, b in age] = prob(S[a] -> I[b])
    """
    found, age = at_start(text), np.arange(1, ages + 1)

    def chances(v):
        onward = 0.5 * np.eye(ages, k=1)
        return np.linalg.solve(np.diag(onward.sum(axis=1) + v + 1 / age) - onward, np.diag(1 / age))

    np.testing.assert_allclose(found.reaches, chances(0.1 * age), atol=1e-14)
    np.testing.assert_allclose(found.ever, chances(0.1 * age).sum(axis=1))
    np.testing.assert_allclose(found.never, 1)
    refusing = [chances(0.1 * age * (age != a))[a - 1].sum() for a in age]
    np.testing.assert_allclose(found.refusing, refusing)


def test_steps_in_discrete_time():
    found = at_start("""
    compartments { S = 1; I; R }
    every 2 { S -> I chance 0.3; S -> R chance 0.1; I -> S chance 0.5 }
    let risk = prob(S -> I)
    let ill = stay(S -> I discount 0.1)
    """)
    steps = np.exp(-0.2) * np.array([[0.6, 0.3], [0.5, 0.5]])
    assert [found.risk, found.ill] == pytest.approx(
        [0.75, 2 * np.linalg.inv(np.eye(2) - steps)[0, 1]]
    )


def test_an_equation_may_read_a_chance():
    text = """time 0 to 2
    compartments { S = 1; I }
    variables { x = 0 }
    flows { S -> I at t; S -> outside at 1 }
    equations { x' = prob(S -> I) }
    """
    assert epidsl.loads(text).simulate().x[-1] == pytest.approx(2 - np.log(3))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("let x = prob(I -> S)", "no path of flows leads from `I` to `S`"),
        (
            "index k = 1..2; compartments { A[k] }; let x = prob(A[2] -> A[1])",
            r"`A\[2\]` to `A\[1\]`",
        ),
        ("let x = stay(I -> S)", "no path of flows leads from `I` to `S`"),
        ("flows { S -> outside at prob(S -> I) }", "depends on itself"),
        ("let x = prob(S -> I); flows { S -> outside at x }", "depends on itself"),
    ],
)
def test_faults_name_their_line(line, message):
    with pytest.raises(epidsl.ModelError, match=message) as caught:
        at_start(f"compartments {{ S = 1; I }}\nflows {{ S -> I at 1 }}\n{line}")
    assert caught.value.diagnostics[0].line == 4
