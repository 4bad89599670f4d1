"""The papers' reference values."""

import numpy as np
import pytest
from pytest import approx

import epidsl


def last(result, *names):
    return [float(result[name][-1]) for name in names]


def test_rabies_in_dogs_and_people():
    result = epidsl.load("rabies_dog_human").equilibria()
    expected = [7188571.429, 186797.6380, 12462.38125, 3113.820434]
    assert last(result, "S_D", "I_D", "E_H", "I_H") == approx(expected, rel=1e-9)
    assert result["stable"].values.tolist() == [False, True]


def test_wildlife_leaves_no_disease_free_state(backend):
    result = epidsl.load("rabies_game").equilibria(backend=backend)
    assert result["disease_free"].values.tolist() == [False]
    assert last(result, "S", "I") == approx([0.06053464677, 0.06959002617], rel=1e-9)


def test_rotavirus():
    result = epidsl.load("rotavirus").equilibria()
    assert last(result, "S", "I", "R") == approx([256765.3756, 3271575.111, 169628441.2], rel=1e-9)


def test_monkeypox_has_three(monkeypox):
    result = monkeypox.equilibria()
    expected = [2.244444444, 0.02913785154, 1.601204446, 1.957259487e-4, 2.980175196]
    assert last(result, "S_s", "I_s", "S_h", "I_h", "N_s") == approx(expected, rel=1e-9)
    assert result["I_s"].values[:2].tolist() == [0, 0]
    assert result["disease_free"].values.tolist() == [True, False, False]
    assert result["residual"].max() < 1e-13


def test_each_state_of_monkeypox_is_stable_in_its_own_range(monkeypox):
    result = monkeypox.sweep(beta_ss=[30, 40], beta_hh=[30, 60]).equilibria()
    assert result["count"].values.tolist() == [[1, 2], [2, 3]]
    assert (result["stable"].sum("equilibrium") == 1).all()
    assert (result["stable"].argmax("equilibrium") == result["count"] - 1).all()
    assert np.isnan(result["I_h"].values[0, 0, 1:]).all()


@pytest.mark.parametrize("name", ["auto", "scipy"])
def test_leishmaniasis_has_three_below_its_threshold(backward, name):
    result = backward.equilibria(backend=name)
    assert result["I_d"].values == approx([0, 135.6595715, 628.5017788], rel=1e-9)
    assert result["stable"].values.tolist() == [True, False, True]


def test_people_who_multiply_leave_no_equilibrium():
    result = epidsl.load("leishmaniasis").equilibria()
    assert result["count"] == result.sizes["equilibrium"] == 0
    assert "`S_h` grows without bound" in result.attrs["notes"]


def test_backward_bifurcation_of_leishmaniasis(backward):
    result = backward.bifurcation("beta_fd", 0.3, 0.7)
    assert result["critical_kind"].values.tolist() == ["fold", "transcritical"]
    assert result["critical_value"].values == approx([0.4826239181, 0.5150080219], rel=1e-9)
    assert result["critical_R0"].values == approx([0.9680491850, 1], rel=1e-9)
    assert result["critical_direction"].values.tolist() == ["", "backward"]
    assert result["R0"].values == approx(0.9853216042 * np.sqrt(result["beta_fd"].values / 0.5))


def test_bites_on_people_leave_the_fold_alone(backward):
    result = backward.sweep(beta_fh=[0.1, 0.9]).bifurcation("beta_fd", 0.3, 0.7)
    assert result["critical_R0"].values[:, 0] == approx([0.9680491850] * 2, rel=1e-9)


def test_squirrels_invade_the_human_only_state(monkeypox):
    result = monkeypox.bifurcation("beta_ss", 10, 60)
    assert result["critical_value"].values == approx([30 * 120.5 / 120])
    assert result["critical_direction"].values.tolist() == ["forward"]
    assert result["branch"].max() == 2


def test_herd_immunity_is_where_rotavirus_bifurcates():
    result = epidsl.load("rotavirus").bifurcation("g", 0, 2)
    assert result["critical_value"].values == approx([0.9349566190], rel=1e-9)
    assert result["critical_direction"].values.tolist() == ["forward"]
