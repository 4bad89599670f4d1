"""The flow diagram: what is in it, and that nothing overlaps."""

import itertools
import random
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import epidsl
from epidsl.bundled import bundled_models
from epidsl.views.diagram.chart import chart_of
from epidsl.views.diagram.scene import RATE_FONT, scene_of
from epidsl.views.notation.expressions import Printer
from epidsl.views.notation.typeset import typeset

AWKWARD = Path(__file__).with_name("awkward.epi")
SVG = "{http://www.w3.org/2000/svg}"
RATES = [
    "a",
    "a * b",
    "a + b * X0",
    "beta * X0 * X1 / (1 + b * X1)",
    "a + b + beta * a * X1 + b / X0",
]


def scene_for(model):
    return scene_of(chart_of(Printer(model._study("auto").program)))


def box_edges(box):
    x, y, across, up = box.x, box.y, box.half_width, box.half_height
    return x - across, y - up, x + across, y + up


def label_edges(label):
    size = typeset(label.formula, RATE_FONT)
    half = size.width / 2
    return label.x - half, label.y - size.ascent, label.x + half, label.y + size.descent


def points_on(arrow):
    s = np.linspace(0, 1, 120)[:, None]
    weights = np.hstack([(1 - s) ** 3, 3 * s * (1 - s) ** 2, 3 * s**2 * (1 - s), s**3])
    return np.vstack([weights @ np.array(stroke) for stroke in arrow.strokes])


def depth(points, edges):
    """How far each point is inside a rectangle."""
    return np.minimum(points - edges[:2], edges[2:] - points).min(axis=-1)


def check(scene):
    boxes = {box.compartment.name: np.array(box_edges(box)) for box in scene.boxes}
    rectangles = [*boxes.values(), *(np.array(label_edges(x)) for x in scene.labels)]
    page = np.array([0, 0, scene.width, scene.height])
    for one, other in itertools.combinations(rectangles, 2):
        assert (np.minimum(one[2:], other[2:]) <= np.maximum(one[:2], other[:2])).any()
    assert all(depth(x.reshape(2, 2), page).min() >= 0 for x in rectangles)
    for arrow in scene.arrows:
        points = points_on(arrow)
        assert depth(points, page).min() >= 0
        assert max(depth(points, x).max() for x in rectangles) < 1e-6, arrow.link
        for name, end in ((arrow.link.source, points[0]), (arrow.link.target, points[-1])):
            assert name is None or abs(depth(end, boxes[name])) < 1e-6
        assert all(a[-1] == b[0] for a, b in itertools.pairwise(arrow.strokes))


@pytest.mark.parametrize("name", [*bundled_models(), AWKWARD], ids=lambda name: Path(name).stem)
def test_nothing_overlaps(name):
    check(scene_for(epidsl.load(name)))


@pytest.mark.parametrize("seed", range(60))
def test_nothing_overlaps_in_a_random_model(seed):
    chance = random.Random(seed)
    names = [
        f"X{n}" + "_long_name" * (n > 1 and chance.random() < 0.15) for n in range(2 + seed % 11)
    ]

    def arrows(count, kind):
        ends = (chance.sample([*names, "outside"], 2) for _ in range(count))
        return "\n".join(
            f"{a} -> {b} {'total' if a == 'outside' else kind} {chance.choice(RATES)}"
            for a, b in ends
        )

    model = epidsl.loads(f"""
        time 0 to 9
        parameters {{ a = 1; b = 1; beta = 1 }}
        compartments {{ {"; ".join(f"{name} = 1" for name in names)} }}
        infected {", ".join(chance.sample(names, len(names) // 2))}
        flows {{ {arrows(chance.randint(1, 3 * len(names)), "at")} }}
        at 5 {{ {arrows(chance.randint(1, 4), "chance")} }}""")
    check(scene_for(model))


def test_hosts_lie_apart_and_run_from_left_to_right():
    scene = scene_for(epidsl.load("leishmaniasis"))
    boxes = {box.compartment.name: box for box in scene.boxes}
    rows = [
        [boxes[f"{s}_{host}"] for s in states]
        for host, states in zip("dfh", ["SEIR", "SEI", "SEIHR"], strict=True)
    ]
    for row in rows:
        assert len({box.y for box in row}) == 1
        assert all(left.x < right.x for left, right in itertools.pairwise(row))
    assert rows[0][0].y < rows[1][0].y < rows[2][0].y


def test_the_order_of_declaration_does_not_turn_the_chain():
    model = epidsl.loads("""
        compartments { E; I; R; S = 1 }
        infected E, I
        flows { R -> S at 1; I -> R at 2; E -> I at 3; S -> E at I }""")
    boxes = sorted(scene_for(model).boxes, key=lambda box: box.x)
    assert [box.compartment.name for box in boxes] == list("SEIR")


def titles(svg, kind):
    groups = ElementTree.fromstring(svg).findall(f"{SVG}g[@class='{kind}']")
    return [group.findtext(f"{SVG}title") for group in groups]


def test_svg_marks_the_infected_and_has_the_rates():
    svg = epidsl.load("ross_macdonald").show("svg")
    infected = [title.split(":")[0] for title in titles(svg, "compartment infected")]
    assert infected == ["I_h", "E_m", "I_m"]
    assert sorted(titles(svg, "rate")) == sorted(
        ["a b I_m/N", "r", "μ m N", "a c I_h/N", "τ", *"μμμ"]
    )
    assert len(titles(svg, "flow")) == 8


def test_a_long_rate_goes_to_a_key():
    rate = " * ".join(["(1 + a + S)"] * 5)
    model = epidsl.loads(
        f"parameters {{ a = 1 }}\ncompartments {{ S = 1; I }}\nflows {{ S -> I at {rate} }}"
    )
    on_arrow, key = titles(model.show("svg"), "rate")
    assert on_arrow == "(1)"
    assert key.split() == ["(1)", *["(1", "+", "a", "+", "S)"] * 5]


def test_svg_keeps_text_as_text():
    model = epidsl.load(AWKWARD)
    root = ElementTree.fromstring(model.show("svg"))
    assert root.get("aria-label") == f"Flow diagram: {model.title}"
    drawn = {"svg", "g", "title", "rect", "path", "polygon", "text"}
    assert {element.tag.removeprefix(SVG) for element in root.iter()} == drawn


def test_dot_has_every_arrow():
    dot = epidsl.load("sir").show("dot")
    assert '"S" -> "I" [label="β I/N"];' in dot
    assert '"I" -> "R" [label="γ"];' in dot


@pytest.mark.skipif(not shutil.which("dot"), reason="Graphviz is not on PATH")
def test_graphviz_reads_the_dot():
    dot = epidsl.load(AWKWARD).show("dot").encode()
    drawn = subprocess.run(["dot", "-Tsvg"], input=dot, capture_output=True, check=True, timeout=60)
    texts = [x.text for x in ElementTree.fromstring(drawn.stdout).iter(f"{SVG}text")]
    assert {"node", "S[Ж}] → S[<b>&]:"} <= set(texts)
