"""Finding where a guard first rises above 0 within one step."""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from epidsl.ir.expressions import Array


def first_crossing(
    watched: Callable[[float], Array], start: float, end: float, resolution: float
) -> float | None:
    """`watched` gives the guards and then their rates. The time returned is just past the crossing."""
    samples = [(t, watched(t)) for t in (start, (start + end) / 2, end)]
    count = len(samples[0][1]) // 2

    def is_past(t: float) -> bool:
        return bool((watched(t)[:count] > 0).any())

    for (low, before), (high, after) in itertools.pairwise(samples):
        past = [high] if (after[:count] > 0).any() else []
        rising, falling = before[count:], after[count:]
        within_reach = before[:count] + 4 * (rising - falling) * (high - low) > 0
        for row in count + np.flatnonzero((rising > 0) & (falling < 0) & within_reach):
            peak = brentq(
                lambda t, row=row: watched(t)[row], low, high, xtol=resolution, disp=False
            )
            past += [peak] if is_past(peak) else []
        if past:
            high = min(past)
            while high - low > resolution:
                middle = (low + high) / 2
                low, high = (low, middle) if is_past(middle) else (middle, high)
            return high
    return None
