"""Every example in the manual runs."""

import re
import shlex
import warnings
from pathlib import Path

import pytest

import epidsl
from epidsl.cli import run

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```(\S*) *(\S*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def has_examples(page):
    blocks = BLOCK.findall(page.read_text("utf-8"))
    return any(
        kind in ("epi", "python") or kind == "sh" and "epidsl " in code for kind, _, code in blocks
    )


@pytest.mark.parametrize("page", list(filter(has_examples, PAGES)), ids=lambda page: page.name)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    warnings.filterwarnings("ignore", "JAX's float64")
    namespace = {}
    for kind, name, code in BLOCK.findall(page.read_text("utf-8")):
        if named := kind == "epi" and re.match(r"# (\S+\.epi)\n", code):
            name = named[1]
        if name:
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(code, "utf-8")
        if kind == "epi":
            epidsl.loads(code)
        elif kind == "python" and not name:
            exec(compile(code, page.name, "exec"), namespace)
        elif kind == "sh":
            for line in code.replace("\\\n", " ").splitlines():
                if line.startswith("epidsl "):
                    assert run(shlex.split(line, comments=True)[1:]) == 0, line


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#\s]+)[^)\s]*\)", BLOCK.sub("", page.read_text("utf-8")))
    assert [link for link in links if not (page.parent / link).exists()] == []
