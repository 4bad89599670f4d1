"""The statistics of global sensitivity. Outputs have a row for each run and a column for each number.

Each measure has a row for each parameter, and is NaN for an output that does not vary.
"""

from __future__ import annotations

import numpy as np

from epidsl.ir.expressions import Array

_NUMBERS_AT_ONCE = 4_000_000
_ROUNDING = 1e-12


def sobol_design(size: int, count: int, seed: int) -> Array:
    """Points of the unit cube: A, B, and then for each parameter A with that column from B."""
    from scipy.stats import qmc

    first, second = np.hsplit(qmc.Sobol(2 * size, rng=seed).random(count), 2)
    mixed = np.where(np.eye(size, dtype=bool)[:, None], second, first)
    return np.vstack([first, second, *mixed])


def sobol_indices(outputs: Array, size: int) -> dict[str, Array]:
    """By the estimators of Saltelli and others (2010), from the runs of `sobol_design`.

    The errors are those of independent samples, which Sobol's sequence usually beats.
    """
    width = max(1, _NUMBERS_AT_ONCE // len(outputs))
    parts = [_sobol(outputs[:, at : at + width], size) for at in range(0, outputs.shape[1], width)]
    return {name: np.hstack([part[name] for part in parts]) for name in parts[0]}


def _sobol(outputs: Array, size: int) -> dict[str, Array]:
    runs = outputs.reshape(size + 2, -1, outputs.shape[1])
    runs = runs - runs[:2].mean(axis=(0, 1))
    first, second, mixed = runs[0], runs[1], runs[2:]
    squares = 0.5 * (first**2 + second**2)
    variance = np.where(_varies(outputs), squares.mean(axis=0), np.nan)
    terms = {"first_order": second * (mixed - first), "total_order": 0.5 * (mixed - first) ** 2}
    found = {}
    with np.errstate(all="ignore"):
        for name, term in terms.items():
            found[name] = index = term.mean(axis=1) / variance
            influence = (term - index[:, None] * squares) / variance
            found[f"{name}_error"] = influence.std(axis=1) / np.sqrt(len(first))
    return found


def rank_correlations(x: Array, outputs: Array) -> dict[str, Array]:
    """Each parameter's correlation with the output in ranks, once the others' are regressed out."""
    from scipy.special import stdtr
    from scipy.stats import rankdata

    count, size = x.shape
    inputs, ranks = (rankdata(array, axis=0) - (count + 1) / 2 for array in (x, outputs))
    inverse = np.linalg.inv(inputs.T @ inputs)
    slopes = inverse @ (inputs.T @ ranks)
    left = ((ranks - inputs @ slopes) ** 2).sum(axis=0)
    explained = slopes**2 / inverse.diagonal()[:, None]
    # Where one parameter explains all the ranks, only rounding is left for the others.
    floor, freedom = 1e-18 * (ranks**2).sum(axis=0), count - size - 1
    with np.errstate(all="ignore"):
        explained = np.where(_varies(outputs), explained * (explained > floor), np.nan)
        prcc = np.sign(slopes) * np.sqrt(explained / (explained + left + floor))
        p_value = 2 * stdtr(freedom, -np.sqrt(freedom * explained / (left + floor)))
    return {"prcc": prcc + 0.0, "p_value": p_value}


def _varies(outputs: Array) -> Array:
    least, most = outputs.min(axis=0), outputs.max(axis=0)
    with np.errstate(invalid="ignore"):
        return most - least > _ROUNDING * np.minimum(np.abs(least), np.abs(most))
