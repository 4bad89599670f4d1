"""Summaries and plots of equilibria and bifurcations."""

import io

import numpy as np
import pytest

import epidsl
from epidsl.views.summary import summarise
from epidsl.views.summary.parts import Table


def tables(result):
    return [part for part in summarise(result) if isinstance(part, Table)]


def test_the_summary_names_each_equilibrium(textbook):
    (table,) = tables(textbook("sir").set(mu=0).equilibria())
    assert table.columns == ["", "0: disease-free", "1: final state"]
    assert ["stable", False, True] in table.rows


def test_the_summary_says_where_each_branch_is_stable(textbook):
    points, branches = tables(textbook("sir").bifurcation("beta", 0, 0.5))
    assert points.rows[0][::3] == ["transcritical", "forward"]
    assert [row[-1] for row in branches.rows] == ["0 to 0.11", "0.11 to 0.5"]


def test_stable_branches_are_solid_and_unstable_ones_dashed(backward, tmp_path):
    epidsl.save(backward.bifurcation("beta_fd", 0.3, 0.7), tmp_path / "branches.nc")
    result = epidsl.open_result(tmp_path / "branches.nc")
    (axes,) = epidsl.plot(result, x="R0", y="I_d").axes
    curves = [line for line in axes.lines if len(line.get_xdata()) > 1]
    spans = {(c.get_linestyle(), *np.round(np.sort(c.get_xdata())[[0, -1]], 3)) for c in curves}
    assert spans == {("-", 0.763, 1), ("--", 1, 1.166), ("--", 0.968, 1), ("-", 0.968, 1.166)}


def test_an_axis_must_have_values(textbook):
    result = textbook("predation").bifurcation("K", 0.1, 6)
    with pytest.raises(epidsl.EpiError, match="`R0` has no value"):
        epidsl.plot(result, x="R0")
    with pytest.raises(epidsl.EpiError, match="Did you mean `X`"):
        epidsl.plot(result, y="x")


@pytest.mark.parametrize("swept", [(), ("gamma",), ("gamma", "phi"), ("gamma", "phi", "sigma")])
def test_batches_of_any_shape_are_shown(textbook, swept):
    model = textbook("leaky").sweep(**dict.fromkeys(swept, (0.5, 1)))
    for result in (model.equilibria(), model.bifurcation("beta", 1, 20)):
        figure = epidsl.plot(result)
        figure.savefig(io.BytesIO(), dpi=20)
        assert figure.axes[0].has_data()
        assert tables(result)[0].rows
