import numpy as np
import pytest

import epidsl
from textbook import MODELS, SIR, quiet

TIMES = np.arange(0.0, 60, 5)


def test_sir_in_a_batch():
    run = quiet(SIR).sweep(beta=[0.3, 0.9]).simulate(TIMES, Rt=True)
    assert run.Rt.values == pytest.approx((run.beta * run.S / (0.2 * run.N)).values)


def test_time_and_saturation():
    model = quiet(SIR.replace("beta * I / N", "beta * (1 + 0.5 * cos(t)) * I / N / (1 + 0.01 * I)"))
    run = model.simulate(TIMES, Rt=True)
    assert run.Rt.values == pytest.approx((run.infection / (0.2 * run.I)).values)


def test_each_host_has_its_own_total():
    run = epidsl.load("monkeypox").set(beta_hh=45).simulate(np.linspace(0, 2, 9), Rt=True)
    squirrels, people = (
        1.327800830 * run.S_s / run.N_s,
        1.051746241 * 45 / 32.85 * run.S_h / run.N_h,
    )
    assert run.Rt.values == pytest.approx(np.maximum(squirrels, people).values)


@pytest.mark.parametrize(
    "name", ["logistic hosts", "water that is not declared infected", "relapse"]
)
def test_it_is_1_at_an_endemic_state(name):
    run = quiet(MODELS[name][0]).simulate([0, 3e5 if "water" in name else 3000], Rt=True)
    assert run.Rt[-1] == pytest.approx(1, abs=1e-4)


def test_imported_cases_are_not_counted():
    run = epidsl.load("rabies_game").simulate([0, 1, 5], Rt=True)
    assert run.Rt.values == pytest.approx((2 * run.S / run.N).values)


def test_discrete_time():
    run = quiet(MODELS["Reed and Frost"][0]).simulate(np.arange(12), Rt=True)
    cases = -np.diff(run.S)
    assert run.Rt.values[:-1] == pytest.approx(cases / (0.4 * run.I.values[:-1]))


def test_a_later_block_reads_what_an_earlier_one_left():
    model = quiet(MODELS["two blocks a day"][0])
    assert model.simulate([0, 1], Rt=True).Rt[0] == pytest.approx(2 * (0.7 + 0.12), rel=2e-3)
