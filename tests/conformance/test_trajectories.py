"""Closed forms that every backend must meet. A new backend is tested here once it is installed."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import lambertw

import epidsl

SIR = """
time 0 to 400 step 1
parameters { N = 1e9; I0 = 1; beta = 0.5; gamma = 0.2 }
compartments { S = N - I0; I = I0; R }
infected I
flows { infection: S -> I at beta * I / N; I -> R at gamma }
let cases = cumulative(infection)
let fresh = new(infection)
"""


def test_sir_in_counts_and_in_fractions(backend):
    model = epidsl.loads(SIR)
    counts = model.simulate(backend=backend)
    shares = model.set(N=1, I0=1e-9).simulate(backend=backend)
    final_size = 1 + lambertw(-2.5 * math.exp(-2.5)).real / 2.5
    assert counts.R[-1] == pytest.approx(1e9 * final_size, rel=1e-6)
    assert_allclose(counts.I, 1e9 * shares.I, rtol=1e-5)
    assert counts.I.idxmax() == shares.I.idxmax()
    assert_allclose(counts.cases, 1e9 - 1 - counts.S, atol=1e-3, rtol=1e-7)
    assert model.set(N=500).simulate(backend=backend).S[0] == 499
    assert counts.attrs["backend"] == backend


def test_new_counts_from_the_previous_output_time(backend):
    model = epidsl.loads(
        "compartments { X = 1000 }\nflows { loss: X -> outside at 0.1 }\nlet lost = new(loss)"
    )
    left = 1000 * np.exp(-0.1 * np.array([0, 7, 14, 28]))
    assert_allclose(model.simulate([7, 14, 28], backend=backend).lost, -np.diff(left), rtol=1e-6)


def test_indexed_linear_model_matches_the_matrix_exponential(backend):
    result = epidsl.loads("""
        time 0 to 3 step 1
        index place = ["a", "b", "c"]
        index stage = 1..2
        parameters { travel[place, place] = [[0, 1, 2], [0.5, 0, 0], [0, 3, 0]] }
        compartments { X[p in place, k in stage] = 9 if p == "a" and k == 1 else 0 }
        flows {
          X[p, k] -> X[q, k] at travel[p, q]
          ageing[p]: X[p, k] -> X[p, k + 1] at 0.7
        }
    """).simulate(backend=backend)
    travel = np.array([[0, 1, 2], [0.5, 0, 0], [0, 3, 0]])
    rates = np.kron(travel.T - np.diag(travel.sum(1)), np.eye(2))
    rates += np.kron(np.eye(3), [[-0.7, 0], [0.7, 0]])
    expected = (expm(3 * rates) @ [9, 0, 0, 0, 0, 0]).reshape(3, 2)
    assert_allclose(result.X.sel(time=3), expected, rtol=1e-6)
    assert_allclose(result.ageing.sel(time=3), 0.7 * expected[:, 0], rtol=1e-6)


def test_pulses_are_never_stepped_over(backend, tmp_path):
    (tmp_path / "pulse.csv").write_text("t,dose\n0,0\n700,100\n700.1,0\n1000,0\n")
    model = epidsl.loads(
        """
        time 0 to 1000 step 100
        parameters { begin = 300 }
        compartments { X; Y; Z; W; Tent; Bell }
        flows {
          outside -> X total 100 if 500 <= t < 500.1 else 0
          outside -> Y total 100 if begin <= t < begin + 0.1 else 0
          outside -> Z total series("pulse.csv", "dose", "step")
          outside -> W total 100 if mod(t, 250) < 0.025 else 0
          outside -> Tent total 100 * max(0, 1 - 10 * abs(t - 333))
          outside -> Bell total 100 * exp(-((t - 870) / 0.1)^2) / sqrt(pi)
        }
        """,
        tmp_path,
    )
    result = model.sweep(begin=[300, 612.34]).simulate(backend=backend).sel(time=1000)
    assert_allclose(result[["X", "Y", "Z", "W", "Tent", "Bell"]].to_dataarray(), 10, rtol=1e-6)


def test_a_linear_series_is_read_to_its_end_and_no_further(backend, tmp_path):
    (tmp_path / "s.csv").write_text("t,v\n0,0\n4,8\n10,2\n")
    text = (
        'time 0 to 10 step 2\nvariables { x }\nlet v = series("s.csv", "v")\nequations { x\' = v }'
    )
    model = epidsl.loads(text, tmp_path)
    result = model.simulate(backend=backend)
    assert_allclose(result.v, [0, 4, 8, 6, 4, 2])
    assert result.x[-1] == pytest.approx(16 + 30, rel=1e-7)
    with pytest.raises(epidsl.DataError, match=r"0 to 10.*0 to 11"):
        model.simulate([0, 11], backend=backend)


def test_crossings_that_turn_back_within_a_step_count(backend):
    result = epidsl.loads("""
        time 0 to 20 step 10
        variables { x; n; m; open }
        equations { x' = cos(t); open' = 1 if sin(t / 2) > 0.9999 else 0 }
        when x > 0.999 { n = n + 1 }
        when t >= 10 { m = m + 1 }
    """).simulate(backend=backend)
    assert list(result.n) == [0, 2, 3]
    assert list(result.m) == [0, 1, 1]
    assert result.open[-1] == pytest.approx(2 * 4 * math.acos(0.9999), rel=1e-6)


def test_a_timed_event_fires_exactly_once(backend):
    model = epidsl.loads("""
        time 0 to 20 step 10
        parameters { when = 10 }
        compartments { S = 100; V }
        flows { V -> outside at 0.1 }
        at when { S -> V chance 0.5 }
    """)
    result = model.sweep(when=[-1, 0, 10, 15, 20, 21]).simulate(backend=backend)
    expected = [[100] * 3, [50] * 3, [100, 50, 50], [100, 100, 50], [100, 100, 50], [100] * 3]
    assert_allclose(result.S, expected)
    assert result.V.sel(when=15, time=20) == pytest.approx(50 * math.exp(-0.5), rel=1e-6)


def test_discrete_time(backend):
    result = epidsl.loads("""
        time 0 to 1 step 0.1
        compartments { A = 1000; B; C; D = 25 }
        variables { n; a = 1; b = 2; seen }
        every 0.1 { n = n + 1; a = b; b = a; leave: A -> B chance 0.1; A -> C chance 0.3 }
        every 0.1 { seen = n }
        every 0.3 from 0 { D -> outside total 10 }
        let gone = cumulative(leave)
    """).simulate(backend=backend)
    steps = np.arange(11)
    assert list(result.n) == list(result.seen) == list(steps)
    assert list(result.a[:3]) == [1, 2, 1]
    assert_allclose(result.A, 1000 * 0.6**steps)
    assert_allclose(result.gone, 250 * (1 - 0.6**steps))
    assert_allclose(result.leave[1:], 100 * 0.6 ** steps[:-1])
    assert list(result.D) == [15, 15, 15, 5, 5, 5, 0, 0, 0, 0, 0]


def test_each_element_has_its_own_trigger(backend):
    result = epidsl.loads("""
        time 0 to 10 step 10
        index k = 1..3
        variables { x[k]; resets[k] }
        equations { x[k]' = k }
        when x[k] > 4.2 { x[k] = 0; resets[k] = resets[k] + 1 }
    """).simulate(backend=backend)
    assert list(result.resets[-1]) == [2, 4, 7]
    assert_allclose(result.x[-1], [10 - 8.4, 20 - 16.8, 30 - 29.4], rtol=1e-6)


def test_a_state_slides_along_a_threshold_and_leaves_it(backend):
    result = epidsl.loads("""
        time 0 to 20 step 1
        compartments { S = 18 }
        flows { outside -> S total t; S -> outside total 10 if S > 0 else 0 }
    """).simulate(backend=backend)
    t = result.time.values
    expected = np.where(t < 2, 18 - 10 * t + t**2 / 2, np.where(t < 10, 0, (t - 10) ** 2 / 2))
    assert_allclose(result.S, expected, atol=1e-5)


def test_singular_points_and_empty_groups_are_harmless(backend):
    model = epidsl.loads("""
        time 0 to 10 step 5
        index age = ["young", "old"]
        parameters { size[age] = [100, 0] }
        compartments { S[age] = 0.9 * size[age]; I[age] = 0.1 * size[age]; J }
        variables { x; y = 1 }
        equations { x' = sqrt(x) if x > 0 else 0; y' = -sqrt(y) if y > 0 else 0 }
        flows {
          S[a] -> I[a] at sum(0.3 * I[b] / (S[b] + I[b]) for b in age)
          outside -> J total J^0.9
        }
    """)
    result = model.simulate(backend=backend).sel(time=10)
    assert_allclose(result.I, [100 / (1 + 9 * math.exp(-3)), 0], rtol=1e-6)
    assert result.x == result.J == 0
    assert abs(result.y) < 1e-8


def test_stiff_rates_over_ten_thousand_years(backend):
    result = epidsl.loads("""
        time 0 to 10000 years step 2500
        compartments { A = 1; B; C }
        flows { A -> B at 1e4; B -> A at 1e4; B -> C at 1e-4 }
    """).simulate(backend=backend)
    assert_allclose(result.C, -np.expm1(-0.5e-4 * result.time), rtol=1e-6)


def test_the_infected_come_back_from_a_deep_trough(backend):
    model = epidsl.loads("""
        time 0 to 40 step 10
        parameters { k = 1 }
        compartments { I = 1 }
        infected I
        flows { outside -> I total k * t * I; I -> outside at k * 20 }
    """)
    assert_allclose(np.log(model.simulate(backend=backend).I), [0, -150, -200, -150, 0], atol=1e-4)
    with pytest.raises(epidsl.SolverError, match="fall below 1e-250 by t = 11 and later grow"):
        model.set(k=3.8).simulate(np.arange(41), backend=backend)


def test_a_blow_up_names_the_state_and_spoils_no_other_member(backend):
    model = epidsl.loads(
        "time 0 to 2\nparameters { x0 = 1; n = 2 }\nvariables { x = x0 }\nequations { x' = x^n }"
    )
    with pytest.raises(
        epidsl.SolverError, match=r"`x` grows without bound near t = (1:|0\.999|1\.000)"
    ):
        model.simulate(backend=backend)
    with pytest.raises(epidsl.SolverError, match=r"`x` grows without bound near t = 34[45]"):
        model.set(n=1).simulate([500], backend=backend)
    with pytest.warns(epidsl.EpiWarning, match="1 of 2") as caught:
        result = model.sweep(x0=[1, 0.25]).simulate(backend=backend)
    assert len(caught) == 1
    assert result.x[0].isnull().all() and "`x`" in result.status.values[0]
    assert result.x[1, -1] == pytest.approx(0.5, rel=1e-6) and result.status[1] == "ok"


def test_a_value_that_is_not_finite_names_its_place_and_time(backend):
    model = epidsl.loads("time 0 to 9\nvariables { x }\nequations {\n  x' = 1 + sqrt(5 - t)\n}")
    with pytest.raises(epidsl.SolverError, match=r"line 4, column 12.*t = 5 .*square root"):
        model.simulate(backend=backend)


def test_chances_above_one_halt_the_run(backend):
    model = epidsl.loads("""
        time 0 to 9
        index age = ["young", "old"]
        compartments { S[age] = 10; V[age] }
        every 1 { S[a] -> V[a] chance 0.3 * t if a == "old" else 0 }
    """)
    with pytest.raises(epidsl.SolverError, match=r'line 5.*t = 4.*S\["old"\].*1\.2'):
        model.simulate(backend=backend)
