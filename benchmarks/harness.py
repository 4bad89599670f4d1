"""What the benchmarks share: timing beside a peer, and one line of output for each comparison."""

from __future__ import annotations

import os
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

EPIDSL = str(Path(sys.executable).with_name("epidsl"))


def seconds(work: Callable[[], object], budget: float = 1.0) -> float:
    """The least wall time of warm calls, repeated for about `budget` seconds."""
    work()
    best, stop = float("inf"), time.perf_counter() + budget
    while True:
        start = time.perf_counter()
        work()
        best = min(best, time.perf_counter() - start)
        if time.perf_counter() > stop:
            return best


def cold(
    command: Sequence[str], repeats: int = 3, env: Mapping[str, str] | None = None
) -> tuple[float, float]:
    """The least wall time of a fresh process, and its peak memory in GB."""
    best, peak = float("inf"), 0.0
    for _ in range(repeats):
        start = time.perf_counter()
        process = subprocess.Popen(
            command, stdout=subprocess.DEVNULL, env={**os.environ, **(env or {})}
        )
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise RuntimeError(f"{command} ended with status {process.returncode}")
        best = min(best, time.perf_counter() - start)
        peak = max(peak, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6))
    return best, peak


def report(work: str, ours: float, peer: float, against: str, at_most: float | None) -> None:
    """One row of a Markdown table. `at_most` is the target for our time over the peer's."""
    _row(work, f"{_time(ours)} / {_time(peer)} ({against})", ours / peer, "", at_most)


def report_value(work: str, value: float, unit: str, at_most: float | None) -> None:
    """A row for a figure with no peer, such as memory."""
    _row(work, "", value, f" {unit}", at_most)


def _row(work: str, times: str, value: float, unit: str, at_most: float | None) -> None:
    target = ""
    if at_most is not None:
        target = f"{at_most:.3g}{unit}" + ("" if value <= at_most else " (missed)")
    print(f"| {work} | {times} | {value:.3g}{unit} | {target} |", flush=True)


def _time(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{value * 1e3:.3g} ms"
