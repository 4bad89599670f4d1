"""The classic models give their textbook results."""

import numpy as np
import pytest
from scipy.signal import find_peaks

import epidsl


def test_sir_obeys_the_final_size_relation():
    end = epidsl.load("sir").simulate(times=[0, 2000]).isel(time=-1)
    assert np.log(9990 / float(end["S"])) == pytest.approx(3 * float(end["R"]) / 10000, 1e-5)


def test_r0_with_ages_is_the_contact_matrixs_largest_eigenvalue():
    model = epidsl.load("seir_ages")
    values = model.parameters
    meetings = values["size"][:, None] * values["contacts"]
    np.testing.assert_allclose(meetings, meetings.T)
    largest = np.linalg.eigvals(values["contacts"]).real.max()
    assert float(model.r0()["R0"]) == pytest.approx(values["q"] / values["gamma"] * largest)


def test_macdonalds_number_is_the_square_of_r0():
    model = epidsl.load("ross_macdonald")
    m, a, b, c, r, tau, mu = map(model.parameters.get, ["m", "a", "b", "c", "r", "tau", "mu"])
    expected = m * a**2 * b * c / (r * mu) * tau / (tau + mu)
    assert float(model.r0()["R0"]) ** 2 == pytest.approx(expected)


def test_measles_settles_into_a_two_year_cycle():
    cases = epidsl.load("seasonal_measles").simulate()["I"].sel(time=slice(20, 30))
    peaks, _ = find_peaks(cases.values, height=0.7 * float(cases.max()))
    assert len(peaks) == 5
    np.testing.assert_allclose(np.diff(cases["time"].values[peaks]), 2, atol=0.05)
