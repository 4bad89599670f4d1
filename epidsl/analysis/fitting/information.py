"""What the curvature at the peak says: covariances, and which estimates the data leave open."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epidsl.analysis.fitting.search import Peak
from epidsl.analysis.fitting.surface import Box
from epidsl.ir.expressions import Array

Mask = NDArray[np.bool_]

_FLAT = 1e-11
"""An eigenvalue of the information, scaled to a diagonal of 1, below which it is rounding."""
_IDLE = 1e-10
_INVOLVED = 1e-6


@dataclass(frozen=True, eq=False)
class Information:
    """All have a first axis for members, and all are on the search's scale `u`.

    `covariance` holds estimates on a bound fixed, and is 0 along what is not determined. `error` is
    infinite for such estimates. `ties[i, j]` says that the data alone cannot tell `i` from `j`, and
    `ties[i, i]` without another that they say nothing of `i`. `tangled` are those that the priors do
    not settle either. `expected` marks members for which the observed information was of no use.
    """

    covariance: Array
    error: Array
    on_bound: Mask
    ties: Mask
    tangled: Mask
    expected: Mask
    is_saddle: Mask


def information_at(peak: Peak, box: Box) -> Information:
    points, eye = peak.points, np.eye(peak.points.size)
    is_finite = (points.value > -np.inf)[:, None, None]
    fisher = np.where(is_finite, points.curvature, eye)
    from_data = np.where(is_finite, fisher - points.stiffness[:, None] * eye, eye)
    on_bound = (points.x <= box.low) | (points.x >= box.high)

    whole = _Scaled(fisher, np.zeros_like(on_bound))
    inner = _Scaled(fisher, on_bound) if on_bound.any() else whole
    alone = _Scaled(from_data, np.zeros_like(on_bound)) if points.stiffness.any() else whole
    observed = inner.regular(np.where(is_finite, peak.observed, eye))
    least = np.linalg.eigvalsh(observed)[:, 0]
    is_sharp = (peak.sharp & ~on_bound).any(axis=1)
    expected = is_sharp | (least < _FLAT)
    covariance = inner.inverse(np.where(expected[:, None, None], inner.regular(fisher), observed))
    variance = _diagonal(covariance)
    if on_bound.any():
        variance = np.where(on_bound, _diagonal(whole.inverse(whole.regular(fisher))), variance)
    tangled = _diagonal(whole.flat) > _INVOLVED
    error = np.where(tangled | whole.left_out, np.inf, np.sqrt(np.abs(variance)))
    ties = (np.abs(alone.flat) > _INVOLVED) | (alone.left_out[:, None] & (eye > 0))
    ties &= _diagonal(ties)[:, :, None] & _diagonal(ties)[:, None, :]
    is_saddle = ~is_sharp & (least < -1e-2)
    return Information(covariance, error, on_bound, ties, tangled, expected, is_saddle)


def _diagonal(matrices: NDArray) -> NDArray:
    return np.einsum("nii->ni", matrices)


class _Scaled:
    """Fisher information with a diagonal of 1. `flat` projects on the directions that it lacks."""

    def __init__(self, fisher: Array, held: Mask) -> None:
        self.left_out = held | (_diagonal(fisher) < _IDLE)
        inverse = np.where(self.left_out, 0.0, np.abs(_diagonal(fisher)) ** -0.5)
        self._factors = inverse[:, :, None] * inverse[:, None, :]
        self._filler = self.left_out[:, None] * np.eye(fisher.shape[1])
        sizes, axes = np.linalg.eigh(fisher * self._factors + self._filler)
        self.flat = (axes * (sizes < _FLAT)[:, None]) @ axes.swapaxes(1, 2)

    def regular(self, information: Array) -> Array:
        """Scaled alike, with 1 in place of what is flat or left out."""
        rest = np.eye(information.shape[1]) - self.flat
        return rest @ (information * self._factors + self._filler) @ rest + self.flat

    def inverse(self, regular: Array) -> Array:
        return (np.linalg.inv(regular) - self.flat) * self._factors
