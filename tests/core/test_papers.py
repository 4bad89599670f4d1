"""The bundled models against the reference trajectories of their papers."""

import pytest

import epidsl
from epidsl.bundled import bundled_models
from epidsl.language.formatting import format_source


@pytest.mark.parametrize(
    ("name", "time", "expected"),
    [
        ("rabies_dog_human", 12, {"I_D": 992907.8392, "I_H": 6833.371933}),
        ("rabies_game", 2, {"I": 0.3021875455}),
        ("rotavirus", 30, {"I": 323890.1083}),
        ("monkeypox", 0.5, {"I_s": 0.1667372589, "I_h": 4.020002344e-4}),
        ("leishmaniasis", 100, {"E_h": 43.48136537, "I_f": 1892.408817}),
    ],
)
def test_trajectories(name, time, expected, backend):
    result = epidsl.load(name).simulate(backend=backend).sel(time=time)
    assert {key: float(result[key]) for key in expected} == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("name", bundled_models())
def test_each_model_is_titled_formatted_and_free_of_warnings(name):
    model = epidsl.load(name)
    assert model.title and not model.warnings
    assert format_source(model.source) == model.source
