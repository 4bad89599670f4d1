import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq

import epidsl
from epidsl.errors import NotApplicableError
from textbook import SIR, quiet

SEIR = """
time 0 to 3650
parameters { beta = 0.3; a = 0.8; sigma = 0.02; gamma = 0.1; mu = 1e-4; c = 0 }
compartments { S = 500; E; I = 1; R }
infected E, I
flows {
  outside -> S total 1000 * mu * (1 + c * sin(2 * pi * t / 365))
  S -> E at beta * (1 + a * cos(2 * pi * t / 365)) * I / 1000
  E -> I at sigma; I -> R at gamma; S, E, I, R -> outside at mu
}
"""

PULSES = """
time 0 to 100
parameters { beta = 300; gamma = 100; mu = 0.02; p = 0.5 in [0, 1]; T = 4 in [0, inf] }
compartments { S = 0.9; I = 0.001; R = 0.099 }
infected I
flows { outside -> S total mu; S -> I at beta * I; I -> R at gamma; S, I, R -> outside at mu }
every T { S -> R chance p }
"""


def by_fourier_series(beta=0.3, a=0.8, sigma=0.02, gamma=0.1, mu=1e-4, c=0.0):
    """The next-generation operator on functions of the season, at 61 points of it."""
    omega, times = 2 * np.pi / 365, np.arange(61) * 365 / 61
    waves = 1j * omega * np.fft.fftfreq(61, 1 / 61)
    delay = sigma / ((sigma + mu + waves) * (gamma + mu + waves))
    susceptible = 1 + (c * mu * np.exp(1j * omega * times) / (mu + 1j * omega)).imag
    force = beta * (1 + a * np.cos(omega * times)) * susceptible
    operator = force[:, None] * np.fft.ifft(delay[:, None] * np.fft.fft(np.eye(61), axis=0), axis=0)
    return np.linalg.eigvals(operator).real.max()


def with_pulses(p=0.5, T=4.0, mu=0.02):
    """Shulgin, Stone and Agur's mean of the susceptible between two pulses."""
    kept = np.exp(-mu * T)
    return 300 / (100 + mu) * (1 - p * (1 - kept) / (mu * T * (1 - (1 - p) * kept)))


def test_seasons_on_each_backend(backend):
    found = quiet(SEIR).r0(period=365, backend=backend).R0
    assert found == pytest.approx(by_fourier_series(), rel=1e-8)
    assert abs(found - by_fourier_series(a=0)) > 0.1


def test_seasonal_births_in_a_batch():
    found = quiet(SEIR).set(c=0.9).sweep(mu=[1e-5, 0.02], beta=[1e-4, 30]).r0(period=365).R0
    expected = [[by_fourier_series(b, mu=mu, c=0.9) for b in (1e-4, 30)] for mu in (1e-5, 0.02)]
    assert found.values == pytest.approx(np.array(expected), rel=1e-7)


def test_a_multiple_of_the_period_and_an_amplitude_of_0():
    model = quiet(SEIR)
    assert pytest.approx(by_fourier_series(), rel=1e-8) == model.r0(period=730).R0
    assert pytest.approx(by_fourier_series(a=0)) == model.set(a=0).r0().R0
    assert pytest.approx(by_fourier_series(a=0)) == model.set(a=0).r0(period=365).R0


def test_swings_that_no_float_can_hold():
    model = quiet(SIR.replace("at beta", "at (1 + cos(2 * pi * t / 365)) * beta"))
    assert pytest.approx(2.5, rel=1e-8) == model.set(beta=50, gamma=20).r0(period=365).R0


def test_a_short_season_is_not_missed():
    model = quiet(SIR.replace("beta * I / N", "(beta if 50 <= mod(t, 100) < 50.5 else 0) * I / N"))
    assert pytest.approx(2.5 * 0.005, rel=1e-8) == model.r0(period=100).R0


def test_a_series_of_one_period(tmp_path):
    (tmp_path / "season.csv").write_text("t,x\n0,1\n50,3\n200,1\n")
    (tmp_path / "m.epi").write_text(SIR.replace("at beta", 'at series("season.csv", "x") * beta'))
    model = epidsl.load(tmp_path / "m.epi")
    assert pytest.approx(5) == model.r0(period=200).R0
    with pytest.raises(epidsl.DataError, match="ends at t = 200"):
        model.r0(period=365)


def test_logistic_vectors_leave_their_small_start():
    model = quiet("""compartments { S = 1e-6; I }; infected I
        flows { outside -> S total 0.01 * (1 + 0.9 * cos(2 * pi * t)) * S; S -> outside at 1e-5 * S
          S -> I at 1e-3 * I; I -> outside at 0.5 }""")
    assert (
        pytest.approx(2, rel=1e-7) == model.r0(period=1).R0
    )  # log S is periodic: its mean is 1000


def test_pulses_with_a_period_for_each_member():
    periods = np.array([0.1, 1, 4, 30])
    found = quiet(PULSES).sweep(T=periods).r0().R0
    assert found.values == pytest.approx(with_pulses(T=periods), rel=1e-8)


@pytest.mark.parametrize("first", [0, 1.5, 4, 40])
def test_the_phase_of_a_pulse_does_not_matter(first):
    model = quiet(
        PULSES.replace("every T", "every T from s").replace("mu = 0.02", "mu = 0.02; s = 0")
    )
    assert pytest.approx(with_pulses(), rel=1e-8) == model.set(s=first).r0().R0


def test_pulses_and_seasons_together():
    model = quiet(PULSES.replace("at beta", "at (1 + 0.8 * sin(2 * pi * t)) * beta"))
    start = 0.5 * (1 - np.exp(-0.08)) / (1 - 0.5 * np.exp(-0.08))
    mean = (
        quad(
            lambda t: (1 + 0.8 * np.sin(2 * np.pi * t)) * (1 - (1 - start) * np.exp(-0.02 * t)),
            0,
            4,
        )[0]
        / 4
    )
    assert pytest.approx(300 * mean / 100.02, rel=1e-8) == model.r0(period=4).R0
    with pytest.raises(NotApplicableError, match="does not divide"):
        model.r0(period=1)


def test_daily_and_weekly_blocks_with_tallies():
    model = quiet("""compartments { S = 999; I = 1; R }; variables { day = 0 }; infected I
        every 1 { cases: S -> I total 0.3 * S * I / 1000; I -> R chance 0.1; day = day + 1 }
        every 7 { I -> R chance 0.5 }""")
    weight = 1 / float(model.r0().R0)
    assert (0.9 + 0.3 * weight) ** 7 * 0.5 == pytest.approx(1)


def test_days_of_illness_in_discrete_time():
    model = quiet("""index day = 1..3; compartments { S = 100; I[day]; R }; infected I
        every 1 { S -> I[1] chance 1 - exp(-0.01 * sum(I)); I[k] -> I[k + 1] chance 0.5
          I[k] -> R chance 1 if k == 3 else 0.5 }""")
    result = model.r0()
    assert pytest.approx(1.75) == result.R0
    assert result.next_generation.values[0] == pytest.approx([1.75, 1.5, 1])


def test_slow_births_in_discrete_time():
    model = quiet("""compartments { S = 10; I; R }; infected I
        every 1 { outside -> S total 0.04; S -> I chance 5e-4 * I; I -> R chance 0.2
          S, R -> outside chance 4e-5 }""")
    assert pytest.approx(2.5, rel=1e-8) == model.r0().R0


def test_hosts_that_alternate_need_the_longer_period():
    model = quiet("""compartments { S = 0.5; I }; infected I
        every 1 { outside -> S total S * exp(2.2 * (1 - S)); outside -> I total 0.5 * S * I
          S, I -> outside chance 1 }""")
    with pytest.raises(epidsl.SolverError, match="multiple"):
        model.r0()
    low = brentq(lambda x: x * np.exp(2.2 * (1 - x)) - (2 - x), 0.1, 0.9)
    assert pytest.approx(0.5 * np.sqrt(low * (2 - low))) == model.r0(period=2).R0


def test_seasonal_cycles_are_apart():
    text = epidsl.load("monkeypox").source.replace("beta_sh *", "(1 + cos(2 * pi * t)) * beta_sh *")
    assert quiet(text).r0(period=1).R0_cycle.values == pytest.approx([1.327800830, 1.051746241])


@pytest.mark.parametrize(
    ("text", "period", "message"),
    [
        (SEIR, 300, "does not repeat"),
        (SEIR, -1, "above 0"),
        (SEIR, "year", "above 0"),
        (
            SEIR + "flows { ships: outside -> E total max(0, -cos(2 * pi * t / 365)) }",
            365,
            "`ships`",
        ),
        (SEIR + "flows { outside -> S total 0.01 * S }", 365, "`S` grows without bound"),
        (SEIR.replace("* I /", "* I^0.9 /"), 365, "infinite slope"),
        (SEIR.replace("I -> R at gamma; S, E, I, R", "S, R"), 365, "never empty"),
        (PULSES + "every pi { R -> S chance 0.1 }", None, "no common period"),
    ],
)
def test_periodic_refusals(text, period, message):
    with pytest.raises(epidsl.EpiError, match=message):
        quiet(text).r0(period=period)


def test_thresholds():
    level = float(quiet(SEIR).threshold("beta", period=365).beta)
    assert level == pytest.approx(0.3 / by_fourier_series(), rel=1e-8)
    for name in ("p", "T"):
        level = float(quiet(PULSES).threshold(name)[name])
        assert with_pulses(**{name: level}) == pytest.approx(1, rel=1e-7)


def slope(function, name, value):
    return (function(**{name: value * 1.0001}) - function(**{name: value * 0.9999})) / (
        2e-4 * value
    )


def test_derivatives():
    model = quiet(SEIR).set(c=0.5, mu=0.01)
    found = model.sensitivity("r0", period=365).derivative
    for name, value in model.parameters.items():
        expected = slope(lambda **x: by_fourier_series(**model.parameters | x), name, value)
        assert found.sel(parameter=name) == pytest.approx(expected, rel=1e-5)
    found = quiet(PULSES).sensitivity("r0", parameters=["p", "T", "mu"]).derivative
    expected = [slope(with_pulses, *x) for x in [("p", 0.5), ("T", 4), ("mu", 0.02)]]
    assert found.values == pytest.approx(expected, rel=1e-5)
