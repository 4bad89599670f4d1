"""The backend that the manual shows, installed as its own package."""

import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path


def test_a_backend_in_another_package_is_found_and_used(tmp_path):
    page = (Path(__file__).parents[2] / "docs/backends.md").read_text("utf-8")
    files = dict(re.findall(r"^```\w+ (\S+)\n(.*?)^```$", page, re.MULTILINE | re.DOTALL))
    (tmp_path / "epidsl_plain.py").write_text(files["epidsl_plain.py"])
    points = tomllib.loads(files["pyproject.toml"])["project"]["entry-points"]["epidsl.backends"]
    # What pip would write, without its need for a package index.
    (record := tmp_path / "epidsl_plain-1.dist-info").mkdir()
    (record / "METADATA").write_text("Name: epidsl-plain\nVersion: 1\n")
    (record / "entry_points.txt").write_text(f"[epidsl.backends]\nplain = {points['plain']}\n")
    command = [sys.executable, "-m", "epidsl", "r0", "rotavirus", "--backend", "plain", "--json"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    printed = subprocess.run(
        command, env=environment, capture_output=True, text=True, check=True
    ).stdout
    assert '"backend": "plain"' in printed and "674.59986" in printed
