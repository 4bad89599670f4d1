"""Fan charts, maps and animations show the right numbers in the right places."""

import json

import numpy as np
import pytest
from PIL import Image

import epidsl
from epidsl.views.outlines import read_outlines


def square(x, y=0, side=1):
    return [[x, y], [x + side, y], [x + side, y + side], [x, y + side], [x, y]]


def feature(coordinates, kind="Polygon", **properties):
    geometry = {"type": kind, "coordinates": coordinates}
    return {"type": "Feature", "properties": properties, "geometry": geometry}


def collection(*features):
    return {"type": "FeatureCollection", "features": list(features)}


TOWNS = collection(
    feature([square(20)], code="003", NAME="elsewhere"),
    feature([[square(4)], [square(6)]], "MultiPolygon", code="002", NAME=" zürich"),
    feature([square(0, 0, 3), square(1, 1)], code="001", NAME="BERN"),
)


@pytest.fixture(scope="module")
def towns():
    return epidsl.loads("""
        time 0 to 4 days step 1 from "2020-03-01"
        index age = 1..2
        index town = ["Bern", "Zürich"]
        compartments { I[a in age, x in town] = 10 if x == "Bern" else 0 }
        flows { I[a, "Bern"] -> I[a, "Zürich"] at 0.5 }
    """).simulate()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("time", [2, "2020-03-03"])
def test_a_choropleth_matches_outlines_by_label(towns, tmp_path, encoding, time):
    path = tmp_path / "towns.geojson"
    path.write_text(json.dumps(TOWNS, ensure_ascii=False), encoding)
    (regions,) = epidsl.plot(towns, geojson=path, time=time).axes[0].collections
    np.testing.assert_allclose(regions.get_array(), [20 / np.e, 20 - 20 / np.e], rtol=1e-6)
    assert [tuple(p.get_extents().intervalx) for p in regions.get_paths()] == [(0, 3), (4, 7)]


def test_outlines_match_numbers_and_turn_holes_the_other_way():
    (outer, hole), _ = read_outlines(TOWNS).of([1, 2], "code")
    areas = [x[:-1] @ y[1:] - x[1:] @ y[:-1] for x, y in (outer.T, hole.T)]
    assert areas == [18, -2]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{", "line 1, column 2"),
        ("[" * 100_000, "cannot be read"),
        ({"type": "Topology"}, "TopoJSON"),
        (collection(feature([1, 2], "Point", name="Bern")), "no polygons"),
        (collection(feature([square(0)], name="Paris")), "no property holds.*Paris"),
        (
            collection(*TOWNS["features"][2:], feature([square(0)], NAME="Zurich")),
            "Zürich.*`Zurich`",
        ),
        (collection(*TOWNS["features"], feature([square(9)], NAME="BERN")), "2 different features"),
        (
            collection(TOWNS["features"][1], feature([[["a"]]], NAME="Bern")),
            '"Bern" is not a polygon',
        ),
    ],
    ids=range(8),
)
def test_faulty_outlines_are_explained(towns, tmp_path, content, message):
    path = tmp_path / "bad.geojson"
    path.write_text(content if isinstance(content, str) else json.dumps(content))
    with pytest.raises(epidsl.DataError, match=message):
        epidsl.plot(towns, geojson=path)


def test_a_time_outside_the_result_is_refused(towns):
    with pytest.raises(epidsl.EpiError, match="from 0 to 4"):
        epidsl.plot(towns, geojson=TOWNS, time=9)


def test_a_lattice_is_drawn_with_its_rows_across():
    result = epidsl.load("lattice_game").simulate()
    for picture in (
        epidsl.plot(result),
        epidsl.plot(result, time=0),
        epidsl.plot(result.sel(time=0)),
    ):
        assert picture.axes[0].images[0].get_array().tolist() == [[1, 0, 0], [1, 0, 0], [0, 1, 1]]


def test_a_fan_chart_shows_the_median_and_the_bands():
    model = epidsl.loads("parameters { g = 1 }\nvariables { x }\nequations { x' = 1 noise g }")
    result = model.simulate([0, 1], runs=4000, seed=1, dt=0.5)
    (axes,) = epidsl.plot(result).axes
    assert axes.lines[0].get_ydata()[-1] == pytest.approx(1, abs=0.08)
    tops = [band.get_paths()[0].vertices[:, 1].max() for band in axes.collections]
    assert tops == pytest.approx([2.96, 1.674], abs=0.15)
    assert len(epidsl.plot(result.sel(run=7)).axes[0].lines) == 1
    swept = model.sweep(g=[1, 2, 3]).simulate([0, 1], runs=9, seed=1, dt=0.5)
    assert len(epidsl.plot(swept).axes[0].collections) == 3


@pytest.mark.parametrize("options", [{"geojson": TOWNS}, {}])
def test_an_animation_has_a_frame_for_each_time(towns, tmp_path, options):
    epidsl.save(towns, tmp_path / "a.gif", **options)
    with Image.open(tmp_path / "a.gif") as animation:
        first = np.array(animation.convert("RGB"))
        animation.seek(4)
        assert animation.n_frames == 5 and (np.array(animation.convert("RGB")) != first).sum() > 500
    with pytest.raises(epidsl.EpiError, match="over time"):
        epidsl.save(towns.isel(time=0), tmp_path / "b.gif")
