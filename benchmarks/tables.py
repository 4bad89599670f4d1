"""Reading tables, beside `pandas.read_csv`.

epidsl finds the layout, reads times and labels and checks every cell. pandas is told the layout,
and is timed on splitting the file alone. No read is served from the cache.
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epidsl.ir.expressions import Array, Index
from epidsl.ir.program import DataSource, Horizon
from epidsl.tables import read_array, read_observations, read_series
from epidsl.tables.source import forget_files
from harness import report, seconds

ROWS = 1_000_000
HORIZON = Horizon(0, 1000, unit="days", origin=date(2020, 1, 1))
REGIONS = Index("region", tuple(f"District {number}" for number in range(1000)))


def compare(
    work: str,
    frame: pd.DataFrame,
    read: Callable[[DataSource], Array],
    at_most: float | None = 3,
    date_format: str | None = None,
    **dialect: Any,
) -> None:
    """Time `read`, which must give the frame's last column."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        frame.to_csv(path, index=False, date_format=date_format, **dialect)

        def ours() -> Array:
            forget_files()
            return read(DataSource(str(path), path.name))

        def peer() -> pd.DataFrame:
            return pd.read_csv(path, **dialect)

        np.testing.assert_allclose(ours().ravel(), peer().iloc[:, -1], rtol=1e-12)
        report(work, seconds(ours), seconds(peer), "pandas.read_csv", at_most)


def main() -> None:
    random = np.random.default_rng(0)
    counts, rates = random.poisson(100, ROWS), random.lognormal(3, 1, ROWS)
    regions = np.array(REGIONS.labels, object)
    days = pd.date_range("2020-01-01", periods=1000).repeat(1000)
    minutes = pd.date_range("2020-01-01", periods=ROWS, freq="min")

    def series(source: DataSource) -> Array:
        return read_series(source, "value", HORIZON)[1]

    def by_region(source: DataSource) -> Array:
        return read_observations(source, "value", (REGIONS,), HORIZON).values

    def pairs(source: DataSource) -> Array:
        return read_array(source, "value", (REGIONS, REGIONS))

    long = pd.DataFrame({"date": days, "region": np.tile(regions, 1000), "value": counts})
    compare("A million rows: dates, regions, counts", long, by_region)
    compare(
        "A million rows: semicolons, decimal commas, 31.01.2020",
        long.assign(value=rates.round(3)),
        by_region,
        date_format="%d.%m.%Y",
        sep=";",
        decimal=",",
    )
    compare("A million rows: dates, regions, 17 digits", long.assign(value=rates), by_region)
    numbers = pd.DataFrame({"time": np.arange(ROWS) / 1000, "value": rates.round(4)})
    compare("A million rows: two columns of numbers", numbers, series)
    compare("A million rows: numbers of 17 digits", numbers.assign(value=rates), series)
    compare("A million rows: times of day", numbers.assign(time=minutes), series)
    links = pd.DataFrame({"from": regions.repeat(1000), "to": long.region, "value": counts})
    compare("A million rows: pairs of labels", links, pairs)
    small = pd.DataFrame({"date": days[::10_000], "value": counts[:100]})
    compare("A hundred rows: dates and counts", small, series, at_most=None)


if __name__ == "__main__":
    main()
