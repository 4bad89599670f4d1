"""Sparse tables and stencils: the same numbers as dense NumPy, at the cost of their terms."""

import numpy as np
import pytest
from scipy import linalg, ndimage

import epidsl
from epidsl.analysis.ensembles.course import RandomCourse
from epidsl.analysis.ensembles.options import Randomness
from epidsl.ir.node import dependents

PLACES = 200
RNG = np.random.default_rng(5)
BORDER = (RNG.random((PLACES, PLACES)) < 0.02) * RNG.uniform(0.1, 1, (PLACES, PLACES))
BORDER[7] = 0
COUNTS = RNG.integers(1, 50, PLACES).astype(float)

EXPRESSIONS = {
    "sum(B[x, y] * X[y] for y in place)": lambda B, X: B @ X,
    "sum(B[y, x] * X[y] for y in place)": lambda B, X: X @ B,
    "sum(K[x, y] * X[y] for y in place)": lambda B, X: B @ X / np.maximum(B.sum(1), 1e-300),
    "sum(X[y] for y in place if B[x, y] > 0)": lambda B, X: (B > 0) @ X,
    "sum(X[y] for y in place if B[x, y] >= 0.5)": lambda B, X: (B >= 0.5) @ X,
    "sum(B[x, y] * X[y] for y in place if y != x)": lambda B, X: B @ X - B.diagonal() * X,
    "sum(pull[x, y] + pull[y, x] for y in place)": lambda B, X: B @ X**2 + B.sum(0) * X**2,
    "sum(B[x, y] * abs(X[x] - X[y]) for y in place)": lambda B, X: (B * abs(X[:, None] - X)).sum(1),
    "sum(B[y, z] * X[z] for y in place, z in place)": lambda B, X: (B @ X).sum(),
    "sum(B[x, y] * X[y] * a for y in place, a in 1..3)": lambda B, X: 6 * B @ X,
    "max(0, max(X[y] for y in place if B[x, y] > 0))": lambda B, X: ((B > 0) * X).max(1),
}


def places(folder, text):
    rows = (f"{x + 1},{y + 1},{BORDER[x, y]}" for x, y in zip(*BORDER.nonzero(), strict=True))
    (folder / "b.csv").write_text("\n".join(["from,to,weight", *rows]))
    (folder / "m.epi").write_text(f"""
        index place = 1..{PLACES}
        parameters {{ B[place, place] = table("b.csv"); X0[place] = 1 }}
        compartments {{ X[place] = X0[place] }}
        {text}
    """)
    return epidsl.load(folder / "m.epi").set(X0=COUNTS)


def widest(outputs, state):
    """The largest array that must be computed again whenever the state changes."""
    return max(node.size for node in dependents(outputs, [state]))


@pytest.mark.parametrize("backend", ["auto", "scipy"])
def test_sparse_sums_match_dense_numpy(tmp_path, backend):
    lets = (f"let v{n}[x in place] = {text}" for n, text in enumerate(EXPRESSIONS))
    derived = """
        parameters {
          rows[x in place] = sum(B[x, y] for y in place)
          K[x in place, y in place] = B[x, y] / rows[x]
        }
        let pull[x in place, y in place] = B[x, y] * X[y]^2
    """
    model = places(tmp_path, "\n".join([derived, *lets]))
    equations, names = model._workspace.equations, [f"v{n}" for n in range(len(EXPRESSIONS))]
    for name, text in zip(names, EXPRESSIONS, strict=True):
        assert widest([equations.value(name)], equations.state) < PLACES**2 / 10, text
    for table in (BORDER, 2 * BORDER, BORDER.T):
        result = model.set(B=table).simulate([0], keep=names, backend=backend)
        for name, (text, dense) in zip(names, EXPRESSIONS.items(), strict=True):
            np.testing.assert_allclose(
                result[name][0], dense(table, COUNTS), rtol=1e-12, err_msg=text
            )


def test_flows_between_places(tmp_path):
    model = places(tmp_path, "flows { trips: X[x] -> X[y] at B[x, y] }")
    expected = COUNTS @ linalg.expm(0.2 * (BORDER - np.diag(BORDER.sum(1))))
    np.testing.assert_allclose(model.simulate([0.2]).X[0], expected, rtol=1e-6)
    for jumps in ("exact", "leap"):
        runs = model.simulate([0.2], runs=30, seed=1, jumps=jumps, dt=0.01, keep="X").X[:, 0]
        assert (runs.sum("place") == COUNTS.sum()).all()
        assert (abs(runs.mean("run") - expected) < 4.5 * np.sqrt(expected / 30)).all()
        system = random_system(model, Randomness((), jumps, True))
        assert widest(system.graphs, system.memory) < PLACES**2 / 10


def test_chances_between_places(tmp_path):
    model = places(
        tmp_path, "every 1 { X[x] -> X[y] chance B[x, y] / 8; X[x] -> outside chance 0.1 }"
    )
    moves = BORDER / 8 + np.diag(0.9 - BORDER.sum(1) / 8)
    np.testing.assert_allclose(model.simulate([1]).X[0], COUNTS @ moves)
    runs, variance = model.simulate([1], runs=2000, seed=1).X[:, 0], COUNTS @ (moves * (1 - moves))
    assert (abs(runs.mean("run") - COUNTS @ moves) < 4.5 * np.sqrt(variance / 2000)).all()
    np.testing.assert_allclose(runs.var("run"), variance, rtol=0.3)
    system = random_system(model, Randomness(("chance",), None, True))
    assert widest(system.graphs, system.memory) < PLACES**2 / 10
    x, y = np.argwhere(BORDER)[100]
    with pytest.raises(epidsl.SolverError, match=f"x = {x + 1}, y = {y + 1} is -0.125"):
        model.set(B=np.where(BORDER[x, y] == BORDER, -1, BORDER)).simulate([1], runs=1)


def test_more_borders_than_fit_numpys_buffers():
    model = epidsl.loads("""
        index place = 1..500
        parameters { B[x in place, y in place] = mod(x + 3 * y, 20) == 0 }
        compartments { X[x in place] = x }
        let pull[x in place, y in place] = B[x, y] * X[y]
        let pulled[x in place] = sum(pull[x, y] * a for y in place, a in 1..2)
        flows { X[x] -> X[y] at 0.1 * B[x, y] }
    """)
    x = np.arange(1, 501)
    for jumps in ("exact", "leap"):
        run = model.simulate([0, 0.005], seed=1, jumps=jumps, dt=0.01, keep=["X", "pulled"]).sel(
            run=0
        )
        assert run.X[1].sum() == x.sum() and (run.X[1] != x).any()
        np.testing.assert_array_equal(
            run.pulled, 3 * run.X.values @ ((x + 3 * x[:, None]) % 20 == 0)
        )


def random_system(model, randomness):
    return RandomCourse(model._study("auto"), {}, randomness, 1.0, 4, False).plain.system


@pytest.mark.parametrize("shape", [(3, 4), (20, 31)])
def test_stencils_match_image_filters(shape):
    model = epidsl.loads(f"""
        index i = 1..{shape[0]}
        index j = 1..{shape[1]}
        parameters {{ start[i, j] = 0 }}
        variables {{ X[i, j] = start[i, j] }}
        let tilted[i, j] = sum((2 + u) * X[i + u, j + v] for u in -1..1, v in -1..1)
        let wrapped[i, j] = sum(X[mod(i + u - 1, {shape[0]}) + 1, j] for u in [-1, 1])
        let least[i, j] = min(X[i + u, j + v] for u in -1..1, v in -2..2 if X[i + u, j + v] > 0.1)
    """)
    start = RNG.random(shape)
    result = model.set(start=start).simulate([0]).isel(time=0)
    weights = np.repeat([[1], [2], [3]], 3, axis=1)
    np.testing.assert_allclose(result.tilted, ndimage.correlate(start, weights, mode="constant"))
    np.testing.assert_allclose(result.wrapped, np.roll(start, 1, 0) + np.roll(start, -1, 0))
    least = ndimage.minimum_filter(np.where(start > 0.1, start, 9), (3, 5), mode="nearest")
    np.testing.assert_array_equal(result.least, least)
    equations = model._workspace.equations
    assert start.size < 16 or widest(equations.results.values(), equations.state) == start.size
