"""The points of a branch at which an eigenvalue crosses from stable to unstable, or back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from epidsl.analysis.bifurcation.corrector import Guess, Work
from epidsl.analysis.bifurcation.tracing import Metric, Path
from epidsl.ir.expressions import Array

Spectrum: TypeAlias = Callable[[Array], NDArray[np.complex128]]
"""From rows of points to rows of eigenvalues; in discrete time, logarithms of multipliers."""

_NEUTRAL = 1e-12
_MOST_TRIES = 60


@dataclass(frozen=True, eq=False)
class Critical:
    """It lies on the step after the point `after`. `rising` is whether the eigenvalue that crosses
    grows with the parameter.
    """

    kind: str
    point: Array
    after: int
    rising: bool
    direction: str = ""


def real_parts(eigenvalues: NDArray[np.complex128]) -> Array:
    """Falling along each row, with 0 for what is 0 to rounding."""
    moduli = np.where(np.isfinite(eigenvalues), np.abs(eigenvalues), 0.0)
    is_neutral = np.abs(eigenvalues.real) <= _NEUTRAL * moduli.max(axis=1, keepdims=True)
    return -np.sort(-np.where(is_neutral, 0.0, eigenvalues.real), axis=1)


def find_critical(
    metric: Metric, path: Path, parts: Array, pins: Array, spectrum: Spectrum
) -> Work[list[Critical]]:
    """`parts` are the `real_parts` along the path."""
    neutral = int((parts == 0).sum(axis=1).min())

    def moving(eigenvalues: NDArray[np.complex128]) -> NDArray[np.complex128]:
        """Without those that are neutral all along the branch, by falling real part."""
        nearest = np.argsort(np.abs(eigenvalues.real), axis=1)[:, neutral:]
        kept = np.take_along_axis(eigenvalues, nearest, axis=1)
        return np.take_along_axis(kept, np.argsort(-kept.real, axis=1), axis=1)

    tests = moving(parts.astype(complex)).real
    found: list[Critical] = []
    for rank in np.flatnonzero((tests > 0).any(axis=0) & (tests < 0).any(axis=0)).tolist():
        signed = np.flatnonzero(np.abs(tests[:, rank]) > 0)
        for at in np.flatnonzero(np.diff(np.sign(tests[signed, rank]))):
            a, b = signed[at : at + 2]

            def test(point: Array, rank: int = rank) -> complex:
                return moving(spectrum(point[None]))[0, rank]

            ends = path.points[[a, b]]
            point = yield from _crossing(metric, ends, tests[[a, b], rank], pins, test)
            if any(metric.distance(point, other.point) < 1e-7 for other in found):
                continue  # the other half of a complex pair
            turns_back = path.heading[a] * path.heading[b] < 0
            kind = "fold" if turns_back else _kind(spectrum(point[None])[0], test(point))
            rising = (tests[b, rank] > 0) == (ends[1, -1] > ends[0, -1])
            found.append(Critical(kind, point, int(a), bool(rising)))
    return found


def _kind(eigenvalues: NDArray[np.complex128], crossing: complex) -> str:
    fastest = np.abs(eigenvalues[np.isfinite(eigenvalues)]).max()
    if abs(crossing.imag) <= 1e-9 * fastest:
        return "transcritical"
    # Only a multiplier of -1 turns without a partner that turns the other way.
    return "hopf" if (eigenvalues.imag == -crossing.imag).any() else "flip"


def _crossing(
    metric: Metric, ends: Array, tests: Array, pins: Array, test: Callable[[Array], complex]
) -> Work[Array]:
    """The Illinois method along the chord, with each trial brought onto the branch."""
    chord = ends[1] - ends[0]
    normal = chord / metric.weights(ends[0]) ** 2
    (a, b), (at_a, at_b) = (0.0, 1.0), tests
    best, least = ends[np.argmin(np.abs(tests))], np.abs(tests).min()
    for _ in range(_MOST_TRIES):
        share = b - at_b * (b - a) / (at_b - at_a)
        landing = yield Guess(ends[0] + share * chord, normal, pins)
        if landing is None:  # where two branches cross, the corrector is singular
            return best if least < 1e-6 * np.abs(tests).max() else ends[0] + share * chord
        value = test(landing.point).real
        best, least = landing.point, abs(value)
        if not least > 0 or abs(b - a) < 1e-13 or least < 1e-13 * np.abs(tests).min():
            break
        a, at_a = (b, at_b) if value * at_b < 0 else (a, at_a / 2)
        b, at_b = share, value
    return best
