"""Sums over a few shifted subscripts, written out so that each term is a shifted array."""

from __future__ import annotations

import math

import numpy as np

from epidsl.ir.expressions import Bound, Reduce, Ref, shape_of, walk
from epidsl.ir.frames import Frame

_MOST_SHIFTS = 25
_FEWEST_CELLS = 16


def shifted_frames(expr: Reduce, frame: Frame) -> list[Frame]:
    """For a stencil, the frame with the sum's variables held at each combination; else none."""
    shape = shape_of(expr.over)
    if math.prod(shape) > _MOST_SHIFTS or math.prod(frame.shape) < _FEWEST_CELLS:
        return []
    inner, outer = [v.name for v in expr.over], {v.name for v in frame.over}
    subscripts = (s for part in walk(expr) if isinstance(part, Ref) for s in part.subscripts)
    reads = ({part.name for part in walk(s) if isinstance(part, Bound)} for s in subscripts)
    if outer.intersection(inner) or not any(n & outer and n.intersection(inner) for n in reads):
        return []
    held = (np.reshape(at, (len(at), *[1] * len(frame.over))) for at in np.ndindex(shape))
    return [
        Frame(frame.over, {**frame.positions, **dict(zip(inner, at, strict=True))}) for at in held
    ]
