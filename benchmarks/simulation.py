"""Simulation beside libRoadRunner and hand-written SciPy, through the public interface.

We run with default settings. Each peer runs at the loosest tolerance that gets it as close to a
tight reference as we are, but it never has to come closer than `CLOSEST`.
"""

from __future__ import annotations

import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import roadrunner
from scipy.integrate import solve_ivp

import epidsl
from harness import EPIDSL, cold, report, seconds
from simulation_models import SMALL, Large, Small, metapopulations, stiff_models

CLOSEST, FARTHEST = 1e-7, 1e-6
MEMBERS = 10_000
SAMPLED = 500  # of the members, for timing the peer's warm loop
NO_CACHE = {"EPIDSL_CACHE_DIR": ""}

ROADRUNNER_SCRIPT = """
import sys, numpy, roadrunner
path, name, low, high, members, end, stiff, rtol, atol, out = sys.argv[1:]
runner = roadrunner.RoadRunner(path)
runner.integrator.stiff = stiff == "True"
runner.integrator.relative_tolerance = float(rtol)
runner.integrator.absolute_tolerance = float(atol)
results = []
for value in numpy.linspace(float(low), float(high), int(members)):
    runner.reset()
    runner[name] = value
    results.append(numpy.array(runner.simulate(0, float(end), 13)))
numpy.save(out, results)
"""


def error(found: np.ndarray, reference: np.ndarray) -> float:
    """The largest, as a share of each state's peak. Arrays are times by states."""
    peaks = np.abs(reference).max(axis=0)
    return float((np.abs(found - reference) / np.maximum(peaks, 1e-9 * peaks.max())).max())


def loosest(run: Callable[[float], np.ndarray], reference: np.ndarray, accuracy: float) -> float:
    for rtol in 10 ** np.arange(-5.5, -13, -0.5):
        if error(run(rtol), reference) <= accuracy:
            return rtol
    raise AssertionError("the peer never agrees with the reference")


def accuracy_of(result, names, reference: np.ndarray) -> float:
    found = np.hstack([result[name].values.reshape(len(reference), -1) for name in names])
    assert error(found, reference) <= FARTHEST, error(found, reference)
    return max(error(found, reference), CLOSEST)


def small_model(small: Small, folder: Path) -> None:
    model, name, value = epidsl.loads(small.epi()), small.swept, small.parameters[small.swept]
    times, coarse = np.linspace(0, small.end, 366), np.linspace(0, small.end, 13)
    rate, initial = small.rate(**small.parameters), list(small.initial.values())

    def by_scipy(rtol: float, method: str = "RK45") -> np.ndarray:
        tolerances = {"rtol": rtol, "atol": rtol * small.unit}
        return solve_ivp(rate, (0, small.end), initial, method, times, **tolerances).y.T

    def ours():
        return model.set(**{name: value}).simulate()

    reference = by_scipy(1e-13, "DOP853")
    accuracy = accuracy_of(ours(), small.initial, reference)
    our_time, rtol = seconds(ours, 0.3), loosest(by_scipy, reference, accuracy)
    peer_time = seconds(lambda: by_scipy(rtol), 0.3)
    report(f"Warm solve, {small.title}", our_time, peer_time, "solve_ivp", 0.2)

    runner = roadrunner.RoadRunner(small.sbml())

    def by_roadrunner(value: float, points: int) -> np.ndarray:
        runner.reset()
        runner[name] = value
        return np.array(runner.simulate(0, small.end, points))[:, 1:]

    def at_tolerance(rtol: float) -> np.ndarray:
        runner.integrator.relative_tolerance = rtol
        runner.integrator.absolute_tolerance = rtol * 1e-6
        return by_roadrunner(value, len(times))

    def timed(stiff: bool) -> tuple[float, bool, float]:
        runner.integrator.stiff = stiff
        rtol = loosest(at_tolerance, reference, accuracy)
        return seconds(lambda: by_roadrunner(value, len(times)), 0.2), stiff, rtol

    peer_time, stiff, rtol = min(timed(False), timed(True))  # Adams or BDF
    runner.integrator.stiff = stiff
    at_tolerance(rtol)
    report(f"Warm solve, {small.title}", our_time, peer_time, "libRoadRunner", 2)

    values = np.linspace(0.8 * value, 1.2 * value, MEMBERS)
    some = values[:: MEMBERS // SAMPLED]

    def sweep():
        return model.sweep(**{name: values}).simulate(coarse)

    theirs = by_roadrunner(values[-1], len(coarse))
    last = sweep().isel({name: -1})
    assert error(np.column_stack([last[state] for state in small.initial]), theirs) < 1e-4
    peer_time = seconds(lambda: [by_roadrunner(x, len(coarse)) for x in some], 0.3)
    peer_time *= MEMBERS / len(some)
    report(f"Warm sweep, {small.title}", seconds(sweep, 0.5), peer_time, "libRoadRunner", 0.1)
    cold_sweep(small, folder, values, stiff, rtol)


def cold_sweep(small: Small, folder: Path, values: np.ndarray, stiff: bool, rtol: float) -> None:
    (folder / "model.epi").write_text(small.epi(intervals=12))
    (folder / "model.xml").write_text(small.sbml())
    sweep = f"{small.swept}={values[0]}:{values[-1]}:{MEMBERS}"
    command = [EPIDSL, "simulate", str(folder / "model.epi"), "--sweep", sweep]
    command += ["-o", str(folder / "ours.nc")]
    options = small.swept, values[0], values[-1], MEMBERS, small.end, stiff, rtol, rtol * 1e-6
    script = [sys.executable, "-c", ROADRUNNER_SCRIPT, str(folder / "model.xml")]
    peer_time, _ = cold([*script, *map(str, options), str(folder / "theirs.npy")], 1)
    for title, environment in (("Cold sweep", {}), ("Cold sweep with an empty cache", NO_CACHE)):
        our_time, _ = cold(command, 1 if environment else 2, environment)
        report(f"{title}, {small.title}", our_time, peer_time, "libRoadRunner", 1)
    result, theirs = epidsl.open_result(folder / "ours.nc"), np.load(folder / "theirs.npy")
    found = np.column_stack([result[name].values.ravel() for name in small.initial])
    assert error(found, theirs[..., 1:].reshape(found.shape)) < 1e-4


def large_model(large: Large, method: str, reference_method: str) -> None:
    model = large.load()

    def by_scipy(rtol: float, method: str = method) -> np.ndarray:
        options = {"rtol": rtol, "atol": rtol * large.unit}
        options |= {"jac": large.jacobian} if large.jacobian else {}
        span = large.times[0], large.times[-1]
        return solve_ivp(large.rate, span, large.initial, method, large.times, **options).y.T

    def ours():
        return model.simulate(large.times, keep=large.names)

    reference = by_scipy(1e-11, reference_method)
    accuracy = accuracy_of(ours(), large.names, reference)
    rtol = loosest(by_scipy, reference, accuracy)
    peer_time = seconds(lambda: by_scipy(rtol), 0.3)
    report(large.title, seconds(ours, 0.5), peer_time, f"solve_ivp, {method}", 1)


def compile_time(large: Large) -> float:
    """From the loaded model to a first result at the start, without the disk cache."""
    best = float("inf")
    for _ in range(3):
        model, start = large.load(), time.perf_counter()
        model.simulate(large.times[:1], keep=large.names)
        best = min(best, time.perf_counter() - start)
    return best


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for small in SMALL:
            small_model(small, folder)
        pairs = zip(metapopulations(folder, 16, 105), metapopulations(folder, 2, 3), strict=True)
        for large, little in pairs:
            large_model(large, "RK45", "DOP853")
            with mock.patch.dict("os.environ", NO_CACHE):
                ours, theirs = map(compile_time, (large, little))
            report(f"Compiling {large.title}", ours, theirs, "2 by 3", 2)
        for large in stiff_models():
            large_model(large, "BDF", "BDF")


if __name__ == "__main__":
    main()
