"""The tutorial notebook runs, and its answers are right."""

import re
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

TUTORIAL = Path(__file__).parents[2] / "docs" / "tutorial.ipynb"


def test_it_is_stored_without_outputs():
    assert not any(cell.get("outputs") for cell in nbformat.read(TUTORIAL, as_version=4).cells)


def test_it_runs(tmp_path):
    notebook = nbformat.read(TUTORIAL, as_version=4)
    NotebookClient(notebook, timeout=300, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    printed = "".join(output.get("text", "") for output in outputs)
    shown = [output.get("data", {}) for output in outputs]
    assert "Warning" not in printed
    assert sum("<svg" in data.get("text/html", "") for data in shown) == 4
    assert sum("image/png" in data for data in shown) >= 5

    r0 = 130 / (26 + 1 / 70)
    assert "R0 = 3.00" in printed
    assert (
        f"choose {1 - 1 / (r0 * (1 - 0.2)):.1%}, and elimination needs {1 - 1 / r0:.1%}" in printed
    )
    assert "At most 10.0% are sick" in printed
    estimates = re.search(r"beta = (\S+) and rho = (\S+)", printed).groups()
    assert list(map(float, estimates)) == pytest.approx([0.4, 0.3], abs=0.02)
    assert (tmp_path / "report.html").exists()
