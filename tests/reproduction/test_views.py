import numpy as np
import pytest
import xarray as xr

import epidsl
from epidsl.views.summary import summarise

GRID = np.linspace(0, 1, 9)


def test_summaries():
    note, table = summarise(epidsl.load("monkeypox").r0())
    assert note.text.startswith("R0 = 1.3278")
    assert [row[0] for row in table.rows] == ["E_s, I_s", "E_h, I_h"]
    text = summarise(epidsl.load("rotavirus").threshold("p"))[0].text
    assert "76.9968" in text
    assert "not attainable" in text
    assert "No value" in summarise(epidsl.load("monkeypox").threshold("alpha_h"))[0].text


@pytest.mark.parametrize(
    ("run", "across"),
    [
        (lambda m: m.r0(), "R_0"),
        (lambda m: m.sweep(v=GRID).r0(), "$v$"),
        (lambda m: m.sweep(v=GRID, r=GRID).r0(), "$v$"),
        (lambda m: m.sweep(r=[0, 0.5], v=GRID).r0(), "$v$"),
        (lambda m: m.set(v=xr.DataArray(np.linspace(0, 1, 40), dims="draw")).r0(), "R_0"),
        (lambda m: m.threshold("v"), "$v$"),
        (lambda m: m.sweep(r=GRID).threshold("v"), "$r$"),
    ],
)
def test_plots(run, across):
    result = run(epidsl.load("rabies_game").set(W=0))
    assert across in epidsl.plot(result).axes[0].get_xlabel()
    assert summarise(result)
