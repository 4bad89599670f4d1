import csv
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epidsl

HOSTILE = r"""
model "<script> 50% & _more_ $\frac{$"
time 0 to 2 step 1 from "2021-01-01"
index group = ["=1+1", "@x", "_plain, \"é\" $"]
parameters { k = 1; weight[group, group] = 2 }
compartments { X[group] = 1 "$ ^ {" }
flows { X[g] -> outside at 1 / k }
let mixed[g in group, h in group] = weight[g, h] * X[g]
let nothing = max(X[g] for g in group if X[g] > 5)
"""


@pytest.fixture(scope="module")
def result():
    with pytest.warns(epidsl.EpiWarning, match="1 of 3"):
        return epidsl.loads(HOSTILE).sweep(k=[0, 1, 2]).simulate()


@pytest.mark.parametrize("ending", [".nc", ".json", ".zarr"])
def test_a_result_comes_back_whole(result, tmp_path, ending):
    epidsl.save(result, tmp_path / f"out{ending}")
    xr.testing.assert_identical(epidsl.open_result(tmp_path / f"out{ending}").load(), result)


@pytest.mark.parametrize("ending", [".nc", ".json", ".zarr"])
def test_a_tree_comes_back_whole(tmp_path, ending):
    tree = epidsl.load("vaccination_game").solve()
    epidsl.save(tree, tmp_path / f"out{ending}")
    xr.testing.assert_identical(epidsl.open_result(tmp_path / f"out{ending}").load(), tree)


def test_json_is_strict(result, tmp_path):
    epidsl.save(result, tmp_path / "out.json")
    saved = json.loads((tmp_path / "out.json").read_text("utf-8"), parse_constant=pytest.fail)
    assert saved["data_vars"]["nothing"]["data"][:2] == [[None] * 3, ["-Infinity"] * 3]
    assert saved["attrs"]["format_version"] == 1


def test_csv_is_tidy_and_labels_stay_text(result, tmp_path):
    epidsl.save(result, tmp_path / "out.csv")
    table = pd.read_csv(tmp_path / "out.csv")
    assert list(table.columns[:5]) == ["k", "time", "group", "date", "X"]
    row = table.query("k == 2 and time == 2").iloc[0]
    assert (row.group, row.date) == ("'=1+1", "2021-01-03")
    assert (row.X, row["mixed[@x]"]) == pytest.approx((np.exp(-1), 2 * np.exp(-1)), rel=1e-6)
    cells = [
        cell for line in csv.reader((tmp_path / "out.csv").open(encoding="utf-8")) for cell in line
    ]
    assert not [cell for cell in cells if cell.startswith(("=", "@", "+"))]


@pytest.mark.parametrize(
    ("ending", "mark"), [(".png", b"PNG"), (".svg", b"<svg"), (".pdf", b"%PDF")]
)
def test_any_text_can_be_drawn(result, tmp_path, ending, mark):
    epidsl.save(result.sel(k=1), tmp_path / f"out{ending}")
    content = (tmp_path / f"out{ending}").read_bytes()
    assert mark in content[:400] and b"<script>" not in content


def test_a_later_format_or_a_damaged_file_is_refused(result, tmp_path):
    epidsl.save(result.assign_attrs(format_version=99), tmp_path / "later.nc")
    with pytest.raises(epidsl.DataError, match="format version is 99"):
        epidsl.open_result(tmp_path / "later.nc")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "later.nc").read_bytes()[:900])
    with pytest.raises(epidsl.DataError, match="damaged"):
        epidsl.open_result(tmp_path / "cut.nc")
