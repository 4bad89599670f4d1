"""Joining the equilibria of neighbouring members of a sweep into branches."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from epidsl.ir.expressions import Array

_FAR = 0.3


@dataclass
class Branch:
    """Pairs of a position along the sweep and the number of an equilibrium there."""

    stable: bool
    places: list[tuple[int, int]]


def branches(values: Array, stable: NDArray[np.bool_]) -> list[Branch]:
    """`values` has the axes sweep, equilibrium and quantity, and is NaN where there is none."""
    exists = np.asarray(~np.isnan(values).all(axis=2))
    finite = np.where(np.isfinite(values), values, np.nan).reshape(-1, values.shape[2])
    spans = np.nan_to_num(
        np.fmax.reduce(finite, initial=np.nan) - np.fmin.reduce(finite, initial=np.nan)
    )
    scaled = np.nan_to_num(values / np.where(spans > 0, spans, 1.0), posinf=1e6, neginf=-1e6)

    def distance(one: tuple[int, int], other: tuple[int, int]) -> float:
        return float(np.abs(scaled[one] - scaled[other]).max())

    found: list[Branch] = []
    for step, present in enumerate(exists):
        waiting = [(step, int(number)) for number in np.flatnonzero(present)]
        open_ends = [branch for branch in found if branch.places[-1][0] == step - 1]
        reach = np.inf if len(waiting) == len(open_ends) else _FAR
        pairs = [
            (distance(b.places[-1], place), n, place)
            for n, b in enumerate(open_ends)
            for place in waiting
        ]
        for gap, number, place in sorted(pairs):
            branch = open_ends[number]
            if gap > min(reach, 1e5) or place not in waiting or branch.places[-1][0] == step:
                continue
            if branch.stable == stable[place]:
                branch.places.append(place)
                waiting.remove(place)
        found += [Branch(bool(stable[place]), [place]) for place in waiting]
    # An unstable branch ends where it meets a stable one.
    for branch in (branch for branch in found if not branch.stable):
        for end, outer in ((0, 0), (-1, len(values) - 1)):
            tip = branch.places[end]
            tips = [
                b.places[end] for b in found if b.stable and b.places[end][0] == tip[0] != outer
            ]
            if tips and distance(tip, nearest := min(tips, key=lambda x: distance(tip, x))) < _FAR:
                branch.places.insert(len(branch.places) if end else 0, nearest)
    return found
