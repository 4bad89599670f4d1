import numpy as np
import pytest
from scipy import stats

import epidsl
from epidsl.views.plots.fit import _scatter_band
from epidsl.views.summary import summarise


@pytest.fixture(scope="module")
def model():
    return epidsl.load("boarding_school")


def test_a_saved_fit_is_summarised_and_drawn(model, school, tmp_path):
    epidsl.save(model.fit(), tmp_path / "fit.nc")
    saved = epidsl.open_result(tmp_path / "fit.nc")
    lead, table = summarise(saved)
    assert "posterior mode, from 14 observations" in lead.text
    assert [row[0] for row in table.rows] == ["beta", "gamma", "k"]
    top, below = epidsl.plot(saved).axes
    np.testing.assert_array_equal(top.lines[0].get_ydata(), school["in_bed"])
    np.testing.assert_array_equal(below.lines[-1].get_ydata(), saved["residual_in_bed"])


def test_a_batch_of_fits_has_a_row_and_a_curve_for_each(model):
    result = model.sweep(N=[600, 763, 900]).fit()
    assert [row[0] for row in summarise(result)[0].rows] == [600, 763, 900]
    assert len(epidsl.plot(result).axes[0].lines) == 1 + 3


@pytest.mark.parametrize(
    ("name", "peer"),
    [
        ("Poisson", stats.poisson(7)),
        ("NegBinomial", stats.nbinom(3, 0.2)),
        ("Binomial", stats.binom(40, 0.3)),
        ("LogNormal", stats.lognorm(0.4, scale=3)),
        ("Exponential", stats.expon(scale=2)),
        ("Beta", stats.beta(2, 5)),
        ("Uniform", stats.uniform(1, 3)),
        ("Normal", stats.norm(1, 3)),
    ],
)
def test_bands_are_the_distributions_quantiles(name, peer):
    band = _scatter_band(name, peer.mean(), peer.std())
    np.testing.assert_allclose(band.ravel(), peer.ppf([0.025, 0.975]), rtol=1e-4)


@pytest.mark.parametrize("method", ["sobol", "prcc"])
def test_global_indices_are_ranked_and_drawn_over_time(model, method):
    ranges = {"k": (1, 2), "beta": (1, 3)}
    result = model.sensitivity("simulate", "R", method=method, ranges=ranges, samples=64, seed=0)
    assert [row[0] for row in summarise(result)[1].rows] == ["beta", "k"]
    bars, curves = epidsl.plot(result).axes
    assert [text.get_text() for text in bars.get_yticklabels()] == [r"$\beta$", "$k$"]
    assert len(curves.lines) == 2
