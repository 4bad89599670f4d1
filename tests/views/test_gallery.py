"""The gallery has every bundled model."""

import re
from pathlib import Path

import epidsl
from epidsl.bundled import bundled_models

DOCS = Path(__file__).parents[2] / "docs"
PAGE = (DOCS / "gallery.md").read_text("utf-8")


def test_each_model_has_a_command_and_a_small_picture():
    commands = re.findall(r"^\$ epidsl \w+ (\w+) .*-o \1\.png$", PAGE, re.MULTILINE)
    pictures = re.findall(r"\(gallery/(\w+)\.png\)", PAGE)
    assert sorted(commands) == sorted(pictures) == sorted(bundled_models())
    sizes = {path.stem: path.stat().st_size for path in DOCS.glob("gallery/*.png")}
    assert sizes.keys() == bundled_models().keys()
    assert max(sizes.values()) < 70_000


def test_the_commands_name_what_the_models_have():
    for name, options in re.findall(r"^\$ epidsl \w+ (\w+) (.*)", PAGE, re.MULTILINE):
        model = epidsl.load(name)
        assert set(re.findall(r"(\w+)=", options)) <= model.parameters.keys()
        assert set(re.findall(r"--scenario (\w+)", options)) <= {*model.scenarios, "all"}
