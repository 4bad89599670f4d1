"""Constraints as smooth terms of the cost: an augmented Lagrangian, with a barrier on its slacks.

Each term is the least, over a slack s, of `y (g + s) + (g + s)^2 / (2 softness) - barrier log s`.
It is finite for every g, so a search may start anywhere, and where no control meets the constraints
it ends at one that comes closest.
"""

from __future__ import annotations

import numpy as np

from epidsl.analysis.control.transcription import Transcription
from epidsl.ir.expressions import Array

_HOPELESS = 1e6


class Penalties:
    def __init__(
        self, on: Transcription, excess: Array, prices: Array | None, softness: float
    ) -> None:
        """`softness` is the violation, squared, that costs about one unit of the objective."""
        self._on = on
        self.estimates = np.zeros(len(excess)) if prices is None else prices
        # A limit on the state may have all its price at one time; one met on average has it spread out.
        is_spread = np.isin(on.owners, np.flatnonzero(on.averaged))
        spread = np.where(is_spread, on.weights, np.sqrt(on.weights))
        worst = np.maximum(self._by_constraint(self.violations(excess)), 1.0)
        self.softness = softness * worst[on.owners] ** 2 / spread
        self._residuals = np.full(len(on.member.sizes), np.inf)
        self._stuck = 0

    def violations(self, excess: Array) -> Array:
        return np.where(self._on.equal, np.abs(excess), np.maximum(excess, 0))

    def at(self, excess: Array, barrier: float) -> tuple[float, Array, Array]:
        """The sum of the terms, and each one's slope and slack."""
        if not len(excess):
            return 0.0, excess, excess
        equal, softness = self._on.equal, self.softness
        shifted, weights = excess + softness * self.estimates, barrier * self._on.weights
        product = softness * weights
        larger = (np.abs(shifted) + np.sqrt(shifted * shifted + 4 * product)) / 2
        smaller = product / np.maximum(larger, 1e-300)
        slacks = np.where(equal, 0.0, np.where(shifted > 0, smaller, larger))
        slopes = np.where(equal, shifted, np.where(shifted > 0, larger, smaller)) / softness
        terms = softness / 2 * (slopes - self.estimates) * (slopes + self.estimates)
        if barrier:
            terms -= weights * np.log(np.where(equal, 1.0, slacks))
        return float(terms.sum()), slopes, slacks

    def residuals(self, prices: Array) -> Array:
        """How far each constraint is from being met with its slack."""
        return self.softness * np.abs(prices - self.estimates)

    def update(
        self, prices: Array, excess: Array, tolerance: float, factor: float, enough: float
    ) -> None:
        """Take new multipliers, and stiffen each constraint whose residual is not down to `enough`
        of its last.
        """
        residuals = self._by_constraint(self.residuals(prices))
        slow = (residuals > tolerance) & (residuals > enough * self._residuals)
        stuck = (residuals > 0.7 * self._residuals) & (
            self._by_constraint(self.violations(excess)) > tolerance
        )
        self._stuck = self._stuck + 1 if stuck.any() else 0
        self.softness = self.softness * np.where(slow, factor, 1.0)[self._on.owners]
        self.estimates, self._residuals = prices, np.maximum(residuals, 1e-300)

    def harden(self, prices: Array, softness: float) -> None:
        """Make the constraints all but exact, about these multipliers."""
        self.estimates, self.softness = prices, np.full(len(prices), softness)

    def are_hopeless(self, excess: Array, scale: float) -> bool:
        """Whether violations stay, although they now cost far more than the objective is worth."""
        violations = self.violations(excess)
        worth = _HOPELESS * scale * min(1.0, 100 * violations.max(initial=0))
        return self._stuck >= 3 and bool(np.abs(self.estimates) @ violations > worth)

    def _by_constraint(self, entries: Array) -> Array:
        largest = np.zeros(len(self._on.member.sizes))
        np.maximum.at(largest, self._on.owners, entries)
        return largest
