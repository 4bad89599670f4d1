"""On which side of a Hopf point its cycles lie."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from epidsl.ir.expressions import Array

_STEP = 1e-3
_NEGLIGIBLE = 1e-5


def hopf_direction(jacobian: Callable[[Array], Array], point: Array, sizes: Array) -> str:
    """By the sign of the first Lyapunov coefficient (Kuznetsov, Elements of Applied Bifurcation Theory).

    `sizes` are those of the states. The answer is empty if the coefficient is too small to trust, and
    in discrete time, where the pair that crosses is not imaginary.
    """

    def at(move: Array) -> Array:
        return jacobian(point + np.append(move * sizes, 0.0)) * sizes / sizes[:, None]

    middle = at(np.zeros_like(sizes))
    values, vectors = np.linalg.eig(middle)
    slant = np.abs(values.real) / np.where(values.imag > 0, values.imag, np.nan)
    if not (slant < 1e-6).any():
        return ""
    pair = np.nanargmin(slant)
    right, turning = vectors[:, pair], 2j * values[pair].imag * np.eye(len(sizes))
    ahead, behind = ([at(h * x) for x in (right.real, right.imag)] for h in (_STEP, -_STEP))
    slope = (ahead[0] - behind[0] + 1j * (ahead[1] - behind[1])) / (2 * _STEP)
    bend = (sum(ahead) + sum(behind) - 4 * middle) / _STEP**2
    try:
        left = np.linalg.inv(vectors)[pair]
        steady = np.linalg.solve(middle, slope @ right.conj())
        doubled = np.linalg.solve(turning - middle, slope @ right)
    except np.linalg.LinAlgError:
        return ""
    terms = np.array([bend @ right, -2 * slope @ steady, slope.conj() @ doubled]) @ left
    if not abs(terms.real.sum()) > _NEGLIGIBLE * np.abs(terms).max() + 1e-8 * values[pair].imag:
        return ""
    return "forward" if terms.real.sum() < 0 else "backward"
