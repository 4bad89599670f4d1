"""Bifurcation diagrams against normal forms and textbook models."""

import numpy as np
import pytest
from pytest import approx

import epidsl


def critical(result):
    columns = (result[f"critical_{key}"].values for key in ("kind", "value", "direction"))
    return [
        (kind, approx(at, rel=1e-8, abs=1e-9), side)
        for kind, at, side in zip(*columns, strict=True)
    ]


@pytest.mark.parametrize("backend", ["auto", "scipy"])
def test_forward_bifurcation_with_a_conserved_total(textbook, backend):
    result = textbook("sir").bifurcation("beta", 0, 0.5, backend=backend)
    assert critical(result) == [("transcritical", 0.11, "forward")]
    beta, branch, infected, stable = (result[n].values for n in ("beta", "branch", "I", "stable"))
    healthy, endemic = branch == 0, branch == 1
    assert (healthy | endemic).all()
    assert beta[healthy][[0, -1]].tolist() == [0, 0.5]
    assert beta[endemic][[0, -1]] == approx([0.11, 0.5])
    assert infected[endemic] == approx(1000 / 11 * (1 - 0.11 / beta[endemic]), abs=1e-9)
    assert result["R0"].values == approx(beta / 0.11)
    clear = np.abs(beta - 0.11) > 1e-9
    assert (stable == (endemic | (beta < 0.11)))[clear].all()


@pytest.mark.parametrize(("size", "pace"), [(1, 1), (1e9, 1e-4)])
def test_backward_bifurcation_at_any_scale(textbook, size, pace):
    rates = {"gamma": 1, "phi": 1, "theta": 0.01, "mu": 0.01}
    model = textbook("leaky").set(N=size, **{name: x * pace for name, x in rates.items()})
    result = model.bifurcation("beta", pace, 20 * pace)
    fold = (0.1 * 1.01 - 0.12 + 2 * np.sqrt(0.1 * 0.9 * 1.01)) / 0.1
    assert result["critical_value"].values / pace == approx([fold, 1.01 * 1.02 / 0.12], rel=1e-9)
    assert result["critical_direction"].values.tolist() == ["", "backward"]
    assert result["beta"].values[result["critical_point"]] == approx(
        result["critical_value"].values
    )


def test_a_threshold_a_millionth_of_the_way_along(textbook):
    assert critical(textbook("sir").bifurcation("beta", 0, 1e5)) == [
        ("transcritical", 0.11, "forward")
    ]


def test_direction_does_not_depend_on_which_way_the_parameter_acts(textbook):
    assert critical(textbook("sir").bifurcation("gamma", 0.1, 1)) == [
        ("transcritical", 0.49, "forward")
    ]


def test_hopf_bifurcation(textbook):
    result = textbook("predation").bifurcation("K", 0.1, 6)
    assert critical(result) == [("transcritical", 1, "forward"), ("hopf", 3, "forward")]
    assert result["R0"].isnull().all()


def test_the_direction_of_a_hopf_bifurcation():
    """The first Lyapunov coefficient is (3 c + 1) / 8, by Guckenheimer and Holmes's formula."""
    model = epidsl.loads("""
        parameters { r = 0; c = 0 }
        variables { x = 0.1 in [-0.2, 0.2]; y = 0.1 in [-0.2, 0.2] }
        equations { x' = r * x - y + x^2 + x * y + c * x^3; y' = x + r * y }
    """)
    result = model.sweep(c=[-0.35, -1 / 3, -0.32]).bifurcation("r", -0.1, 0.1)
    assert result["critical_direction"].values[:, 0].tolist() == ["forward", "", "backward"]


def test_hopf_bifurcation_of_imitation(textbook):
    """By Routh and Hurwitz, at the mixed state."""
    force, share = 260 / 5000, 1 - 0.1 - 26 / 5000 / 0.02
    kappa = (force + 0.02) * force * 26 / (0.02 * 260 * share * (1 - share))
    result = textbook("imitation").bifurcation("kappa", 0.001, 1)
    assert [row[:2] for row in critical(result)] == [("hopf", kappa)]
    assert result["branch"].max() == 3


def test_strains_change_places_through_a_continuum(textbook):
    result = textbook("strains").bifurcation("b1", 0.5, 4)
    assert critical(result)[0] == ("transcritical", 1, "forward")
    assert result["critical_value"].values[1:] == approx([3, 3])
    assert "continuum" in result.attrs["notes"]
    assert not (result["A"] * result["B"]).any()


def test_a_branch_of_coexistence_joins_two_others(textbook):
    result = textbook("strains").set(super=0.75).bifurcation("b1", 1.1, 4)
    assert result["critical_value"].values == approx([1.5, 15 / 7])
    both = result["b1"].values[result["branch"] == 3]
    assert sorted(both[[0, -1]]) == approx([1.5, 15 / 7])


def test_a_branch_goes_round_a_kink(textbook):
    result = textbook("treatment").bifurcation("beta", 0.5, 6)
    assert result["critical_kind"].values.tolist() == ["fold", "transcritical", "hopf", "fold"]
    assert result["critical_value"].values[1::2] == approx(
        [4.1, 0.41 / (0.1 - 4.1 * 0.005)], rel=1e-6
    )
    hopf = result.isel(point=int(result["critical_point"][2]))
    assert float(hopf["beta"] * (hopf["S"] - hopf["I"])) == approx(1.2)  # the trace is 0
    assert result["branch"].max() == 1


CUSP = 2 / np.sqrt(27)


@pytest.mark.parametrize(
    ("rate", "expected", "branches"),
    [
        ("r * x - x^3", [("pitchfork", 0, "forward")], 2),
        ("r * x + x^3", [("pitchfork", 0, "backward")], 2),
        ("r * x - x^2", [("transcritical", 0, "")], 2),
        ("r + x - x^3", [("fold", -CUSP, ""), ("fold", CUSP, "")], 1),
        ("0.25 - r^2 - (x - 2)^2", [("fold", -0.5, ""), ("fold", 0.5, "")], 1),
    ],
)
def test_normal_forms(scalar, rate, expected, branches):
    result = scalar(rate).bifurcation("r", -1, 1)
    assert critical(result) == expected
    assert result["branch"].max() + 1 == branches


def test_a_branch_that_runs_away_is_cut_off(scalar):
    result = scalar("1 - r * x").bifurcation("r", 0, 1)
    assert (result["x"] * result["r"]).values == approx(1)
    assert "without bound" in result.attrs["notes"]


def test_period_doubling_of_the_logistic_map():
    model = epidsl.loads("""
        parameters { r = 1 }
        variables { x = 0.3 in [0, 1] }
        every 1 { x = r * x * (1 - x) }
    """)
    assert critical(model.bifurcation("r", 0.5, 3.5)) == [
        ("transcritical", 1, "forward"),
        ("flip", 3, ""),
    ]


def test_computed_and_indexed_parameters():
    model = epidsl.loads("""
        index a = 1..2
        parameters { R0 = 2; gamma = 0.5; beta[a] = R0 * gamma }
        compartments { S[a] = 0.4; I[a] = 0.1 }
        infected I
        flows { S[a] -> I[a] at beta[a] * sum(I); I[a] -> S[a] at gamma }
    """)
    result = model.bifurcation("R0", 0, 3)
    assert result["critical_value"].values == approx([1])
    assert result["R0_"].values == approx(result["R0"].values)
    assert model.bifurcation("beta", 0, 3)["critical_value"].values == approx([0.5])


def test_a_batch_in_which_all_fail(textbook):
    with pytest.warns(epidsl.EpiWarning, match="2 of 2"):
        result = textbook("sir").set(mu=0).sweep(gamma=[0.1, 0.2]).bifurcation("beta", 0.05, 0.5)
    assert result.sizes["point"] == 0


def test_a_batch_is_padded_and_keeps_what_succeeds(textbook):
    with pytest.warns(epidsl.EpiWarning, match="continuum"):
        result = textbook("sir").sweep(mu=[0, 0.01, 1]).bifurcation("beta", 0.05, 0.5)
    assert result["critical_kind"].values.tolist() == [[""], ["transcritical"], [""]]
    assert result["beta"].isel(mu=0).isnull().all()
    assert set(result["branch"].values[2]) == {0, -1}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("bta_ss", 0, 1), "Did you mean `beta_ss`"),
        (("S_s", 0, 1), "not a parameter"),
        (("beta_ss", 2, 1), "below `high`"),
        (("beta_ss", 0, np.inf), "finite"),
        (("beta_ss", "a", 1), "must be numbers"),
        (("alpha_h", -1, 1), "outside its range"),
        (("beta_hh", 0, 1), "both vary"),
    ],
)
def test_bad_arguments(monkeypox, arguments, message):
    with pytest.raises(epidsl.EpiError, match=message):
        monkeypox.sweep(beta_hh=[1, 2]).bifurcation(*arguments)
