import numpy as np
import pytest

import epidsl
from textbook import quiet

LATTICE = """
index row = 1..25; index column = 1..40
parameters { beta = 0.1; sigma = 0.5; gamma = 0.2 }
compartments { S[row, column] = 0.99; E[row, column]; I[row, column] = 0.01; R[row, column] }
infected E, I
flows {
  S[i, j] -> E[i, j] at beta * sum(I[i + a, j + b] for a in -1..1, b in -1..1)
  E[i, j] -> I[i, j] at sigma
  I[i, j] -> R[i, j] at gamma
}
"""


def places(count, force, more=""):
    return quiet(f"""index place = 1..{count}
        parameters {{ beta[k in place] = 0.2 + 0.1 * k / {count}; gamma = 0.2 }}
        compartments {{ S[place] = 1; I[place] }}; infected I
        flows {{ S[k] -> I[k] at {force}; I[k] -> S[k] at gamma }}; {more}""")


def test_2000_states_with_no_dense_eigenvalues(monkeypatch):
    for name in ("eig", "eigvals"):
        monkeypatch.setattr(np.linalg, name, None)
    result = quiet(LATTICE).r0()
    expected = 0.5 * (1 + 2 * np.cos(np.pi / 26)) * (1 + 2 * np.cos(np.pi / 41))
    assert pytest.approx(expected, rel=1e-9) == result.R0
    assert list(result.cycle) == ["E, I"]
    assert result.next_generation.sel(infectee="E[1, 1]").sum() == pytest.approx(2 * 4 * 0.5)


def test_many_cycles_in_a_batch():
    result = places(200, "beta[k] * I[k]").sweep(gamma=[0.2, 0.4]).r0()
    assert result.R0_cycle.values[1] == pytest.approx((0.2 + 0.1 * np.arange(1, 201) / 200) / 0.4)
    assert result.R0.values == pytest.approx([1.5, 0.75])


def test_members_whose_places_mix_or_not():
    model = places(150, "beta[k] * I[k] + m * sum(I) / 150", "parameters { m = 0 }")
    result = model.set(beta=0.3).sweep(m=[0, 0.1]).r0()
    assert result.R0_cycle.values == pytest.approx(np.array([[1.5], [2.0]]))


@pytest.mark.parametrize("name", ["kansas_ode", "kansas_game"])
def test_kansas(name):
    assert pytest.approx(1.249012397, rel=1e-9) == epidsl.load(name).r0().R0


def test_a_ring_whose_eigenvalues_are_all_of_one_size():
    model = places(600, "beta[k] * (I[k - 1] if k > 1 else I[600])")
    assert pytest.approx(np.exp(np.log(model.parameters["beta"]).mean()) / 0.2) == model.r0().R0


def test_global_mixing_and_its_derivative():
    model = places(150, "beta[k] * sum(I) / 150")
    expected = model.parameters["beta"].mean() / 0.2
    assert pytest.approx(expected) == model.r0().R0
    assert model.sensitivity("r0", parameters=["gamma"]).derivative[0] == pytest.approx(
        -expected / 0.2
    )


def test_seasons_in_many_places():
    model = places(150, "beta[k] * (1 + 0.5 * sin(2 * pi * t / 10)) * sum(I) / 150")
    assert pytest.approx(model.parameters["beta"].mean() / 0.2) == model.r0(period=10).R0


def test_nobody_recovers():
    with pytest.raises(epidsl.EpiError, match="never empty"):
        places(150, "beta[k] * sum(I) / 150").set(gamma=0).r0()
