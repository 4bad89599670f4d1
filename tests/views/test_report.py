"""The HTML report, and a model in a notebook."""

import html
import json
import os
import re
import shutil
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import pytest

import epidsl
from epidsl.cli import run
from epidsl.views.report import report_html

AWKWARD = Path(__file__).with_name("awkward.epi")
BROWSERS = ("chromium", "chromium-browser", "google-chrome")
BROWSER = next(filter(None, map(shutil.which, BROWSERS)), None)

TABLED = """
time 0 to 5
index place = table("places.csv", "name")
parameters { k[place] = table("places.csv", "rate"); m = 2; n = 3 * m }
compartments { X[place] = 1 }
flows { X[p] -> outside at k[p] * n }
"""


class Page(HTMLParser):
    """Its tags, and the text of each section with a space for each cell."""

    def __init__(self, markup):
        super().__init__()
        self.tags, self.sections, self.section = [], {"": ""}, ""
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))
        if tag == "section":
            self.section = dict(attributes)["id"]
            self.sections[self.section] = ""
        self.handle_data(" " * (tag == "td"))

    def handle_data(self, data):
        self.sections[self.section] += data


@pytest.fixture(scope="module")
def awkward():
    return report_html(epidsl.load(AWKWARD).control())


def test_solve_writes_a_whole_report(tmp_path):
    assert run(["solve", "sir", "--set", "beta=0.4", "-o", str(tmp_path / "sir.html")]) == 0
    markup = (tmp_path / "sir.html").read_text("utf-8")
    page = Page(markup)
    assert list(page.sections)[1:] == [
        *("flow-diagram", "equations", "initial-values", "parameters", "trajectories"),
        *("equilibria", "basic-reproduction-number", "source", "provenance"),
    ]
    assert "R0 = 4" in page.sections["basic-reproduction-number"]
    assert "<mfrac><mi>β</mi><mi>γ</mi></mfrac>" in markup
    assert " β 0.4 " in page.sections["parameters"]
    assert epidsl.load("sir").source in page.sections["source"]
    assert epidsl.__version__ in page.sections["provenance"]


def test_text_stays_text_and_nothing_is_fetched(awkward):
    page, title = Page(awkward), epidsl.load(AWKWARD).title
    assert page.sections[""].count(title) == 2
    assert "</td><img src=x onerror=alert(1)>" in page.sections["parameters"]
    assert not {tag for tag, _ in page.tags} & {"script", "link", "iframe", "b", "i"}
    for _, attributes in page.tags:
        assert not any(name.startswith("on") for name in attributes)
        assert attributes.get("src", "data:").startswith("data:")
        assert attributes.get("href", "#").startswith("#")


def test_a_control_has_its_problem_plot_and_adjoint(awkward):
    section = re.search(r'<section id="optimal-control">.*?</section>', awkward, re.DOTALL)[0]
    for part in ("objective", "<img", "The adjoint system is", "An optimal control satisfies"):
        assert part in section


def test_no_local_path_is_passed_on(tmp_path):
    (folder := tmp_path / "my private folder").mkdir()
    (folder / "dogs.epi").write_text(epidsl.load("rabies_game").source, "utf-8")
    markup = report_html(epidsl.load(folder / "dogs.epi").solve())
    assert "dogs.epi, line" in markup
    assert "private" not in markup
    assert {"nash-equilibria", "social-optimum"} <= Page(markup).sections.keys()


def test_a_saved_result_needs_its_tables_only_for_the_formulas(tmp_path, monkeypatch):
    (folder := tmp_path / "model").mkdir()
    (folder / "places.csv").write_text("name,rate\nnorth,0.25\nsouth,0.5\n")
    result = epidsl.loads(TABLED, folder).set(m=4).simulate()
    epidsl.save(result, tmp_path / "saved.nc")
    monkeypatch.chdir(tmp_path)
    assert "flow-diagram" in Page(report_html(result)).sections
    saved = epidsl.open_result("saved.nc")
    page = Page(report_html(saved))
    assert "could not be loaded" in page.sections["model"]
    assert " n 12" in page.sections["parameters"]
    assert "trajectories" in page.sections
    monkeypatch.chdir(folder)
    assert " n 12 3m" in Page(report_html(saved)).sections["parameters"]


def test_a_batch_says_what_varies():
    swept = epidsl.load("sir").sweep(beta=[0.2, 0.3, 0.4]).r0()
    assert " β 0.4 " in Page(report_html(swept.sel(beta=0.4))).sections["parameters"]
    page = Page(report_html(swept))
    assert " β varies " in page.sections["parameters"]
    assert "img" in {tag for tag, _ in page.tags}


def test_options_go_to_the_plot():
    with pytest.raises(epidsl.EpiError, match="no `X` to plot"):
        report_html(epidsl.load("sir").simulate(), names=["X"])


def test_other_data_is_refused():
    with pytest.raises(epidsl.EpiError, match="not the result of an analysis"):
        report_html(epidsl.load("sir").simulate().drop_attrs())


def test_a_model_displays_as_its_diagram_and_equations():
    tags = {tag for tag, _ in Page(epidsl.load(AWKWARD)._repr_html_()).tags}
    assert {"svg", "math", "mfrac"} <= tags
    assert not tags & {"script", "img", "b"}


MEASURE = """
onload = () => document.body.textContent = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentDocument: page}) => {
    const all = selector => [...page.querySelectorAll(selector)];
    const edges = element => element.getBoundingClientRect();
    const meet = (a, b) => a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
    return {
      title: page.querySelector("h1").textContent,
      overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
      pictures: all("img").map(image => image.naturalWidth > 0),
      stacked: all("mfrac").map(x => edges(x.children[0]).bottom <= edges(x.children[1]).top),
      covered: all(".compartment").map(box => all(".rate").some(x => meet(edges(x), edges(box)))),
    };
  }));
"""


@pytest.mark.skipif(BROWSER is None, reason="no Chromium is on PATH")
def test_in_a_browser_on_a_phone_and_a_desktop(awkward, tmp_path):
    model = epidsl.load("leishmaniasis")
    pages = {model.title: report_html(model.simulate()), epidsl.load(AWKWARD).title: awkward}
    frames = [(title, width) for title in pages for width in (360, 1200)]
    harness = tmp_path / "harness.html"
    harness.write_text(
        f"<!DOCTYPE html><meta charset=utf-8><script>{MEASURE}</script><body>"
        + "".join(
            f'<iframe width={w} srcdoc="{html.escape(pages[t])}"></iframe>' for t, w in frames
        ),
        "utf-8",
    )
    command = [BROWSER, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run"]
    command += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    command += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command += [f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", harness.as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=180).stdout.decode()
    measured = json.loads(html.unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1]))
    for (title, _), seen in zip(frames, measured, strict=True):
        assert seen["title"] == title
        assert seen["overflow"] == 0
        assert set(seen["pictures"]) == set(seen["stacked"]) == {True}
        assert set(seen["covered"]) == {False}
