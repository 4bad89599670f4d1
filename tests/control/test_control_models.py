"""The bundled models, with the values of Zhao's chapter 5, and a large one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import epidsl

LEISHMANIASIS = epidsl.load("leishmaniasis")


@pytest.mark.parametrize("method", ["auto", "sweep"])
def test_leishmaniasis(method):
    result = LEISHMANIASIS.control(method=method)
    assert result.converged
    assert float(result.objective) == pytest.approx(1630.6087, rel=1e-6)
    assert float(result.objective_uncontrolled) == pytest.approx(9367.5817, rel=1e-7)
    assert float(result.costate_S_d[0]) == pytest.approx(-14.76558, rel=1e-4)
    day = result.sel(time=100)
    assert_allclose(
        [day.uncontrolled_E_h, day.uncontrolled_I_f], [43.48136537, 1892.408817], rtol=1e-6
    )
    exposure = 0.05 * result.I_f * result.S_h / result.N_h
    rule = np.clip((result.costate_E_h - result.costate_S_h) * exposure / 2, 0, 0.6)
    assert_allclose(result.u3, rule, atol=3e-3)


@pytest.mark.parametrize(
    ("values", "objective"),
    [
        ({"B1": 100}, 2092.8063),
        ({"B2": 100}, 3388.3103),
        ({"B3": 100}, 2945.0357),
        ({"u3_max": 0.1}, 3023.3501),
    ],
)
def test_leishmaniasis_cases(values, objective):
    assert float(LEISHMANIASIS.set(**values).control().objective) == pytest.approx(
        objective, rel=1e-6
    )


def test_dear_spraying_is_used_less():
    spraying = LEISHMANIASIS.sweep(B2=[1, 100]).control().u2.sel(time=100)
    assert_allclose(spraying, [0.43, 0.14], atol=0.005)


def test_lockdown():
    result = epidsl.load("lockdown").scenario().control()
    assert result.converged.all()
    assert_allclose(result.H.max("time"), [8000, 16000], rtol=1e-5)
    assert result.objective[1] < result.objective[0]


def test_vaccine_allocation_keeps_to_stock_and_capacity():
    result = epidsl.load("vaccine_allocation").control(times=np.linspace(0, 200, 4001))
    assert result.converged
    assert result.given.max() <= 4e4 * (1 + 1e-6)
    assert float(result.given.integrate("time")) == pytest.approx(2e6, rel=1e-3)
    # IPOPT reaches this from the seniors (benchmarks/control.py), and 4826 from the children.
    assert float(result.objective) == pytest.approx(4099, rel=2e-4)
    assert result.optima == 2


def test_many_like_regions_cost_as_much_each_as_one():
    def regions(count):
        return epidsl.loads(f"""
            time 0 to 100
            index region = 1..{count}
            parameters {{ u[region] = 0 }}
            compartments {{ S[region] = 0.99; I[region] = 0.01 }}
            flows {{ S[r] -> I[r] at (1 - u[r]) * 0.3 * I[r]; I[r] -> outside at 0.1 }}
            control {{
              choose u[r] in [0, 0.9]
              minimize integral(sum(I[r] + u[r]^2 for r in region))
              subject to integral(sum(u)) <= 3 * {count}
            }}
        """).control()

    one, many = regions(1), regions(60)
    assert (one.attrs["method"], many.attrs["method"]) == ("newton", "gradient")
    assert many.converged
    assert float(many.objective) == pytest.approx(60 * float(one.objective), rel=1e-5)
    assert_allclose(many.multiplier, one.multiplier, rtol=1e-2)


def shared_capacity():
    return epidsl.loads("""
        time 0 to 10
        index group = 1..4
        parameters { w[group] = 0; harm[group] = [1, 2, 3, 4] }
        compartments { S[group] = 1 }
        let given = sum(w[g] * S[g] for g in group)
        flows { S[g] -> outside at w[g] }
        control {
          choose w[g] in [0, 1]
          minimize final(sum(harm[g] * S[g]^2 for g in group))
          subject to given <= 0.2
        }
    """)


def test_groups_that_share_a_daily_capacity_use_all_of_it_on_a_small_mesh():
    result = shared_capacity().control(times=np.linspace(0, 10, 2001))
    # Two of the four units are left, in inverse proportion to their harm.
    assert result.converged
    assert float(result.objective) == pytest.approx(1.92, rel=1e-4)
    assert_allclose(result.S.isel(time=-1), 0.96 / np.arange(1, 5), rtol=1e-3)
    assert result.multiplier.item() == pytest.approx(19.2, rel=1e-3)
    assert result.given.max() <= 0.2 * (1 + 1e-6)
    assert result.intervals < 500


@pytest.mark.parametrize("method", ["newton", "gradient"])
def test_a_search_that_uses_up_its_work_ends_and_says_so(monkeypatch, method):
    monkeypatch.setattr("epidsl.analysis.control.budget.MOST_WORK", 1e4)
    with pytest.warns(epidsl.EpiWarning, match="converge"):
        result = shared_capacity().control(method=method)
    assert not result.converged
