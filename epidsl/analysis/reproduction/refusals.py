"""Why a model has no R0."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from epidsl.analysis.failures import located
from epidsl.analysis.reproduction.cycles import Cycles
from epidsl.analysis.reproduction.linearisation import Infection
from epidsl.analysis.study import Study
from epidsl.backend import Values, member_count
from epidsl.errors import EpiError, NotApplicableError
from epidsl.ir.expressions import Array
from epidsl.ir.problems import Function
from epidsl.ir.program import Flow


def flow_name(flow: Flow) -> str:
    ends = (end.name if end else "outside" for end in (flow.source, flow.target))
    return flow.name or " -> ".join(ends)


def infinite_slopes(study: Study, infection: Infection, values: Values) -> dict[int, EpiError]:
    """The members in which a flow, such as `beta * I^0.9`, rises vertically from 0."""
    arrows, verdicts = infection.secants
    if not arrows:
        return {}
    (steep,) = study.evaluate(study.build("secants", lambda: Function((verdicts,))), values)
    steep = np.broadcast_to(steep, (member_count(values), len(arrows)))
    errors = [
        NotApplicableError(
            f"{located(infection.equations, arrow.flow.place)}the flow `{flow_name(arrow.flow)}` has "
            "an infinite slope where nobody is infected, as a power below 1 has, so there is no R0."
        )
        for arrow in arrows
    ]
    return {int(m): errors[np.argmax(steep[m])] for m in np.flatnonzero(steep.any(axis=1))}


def endless(cycles: Cycles, radii: Array, known: Mapping[int, EpiError]) -> dict[int, EpiError]:
    """The failures that are known, and those of the other members with a cycle whose number is NaN."""
    missing, failures = np.isnan(radii), dict(known)
    missing[list(known)] = False
    for number in np.flatnonzero(missing.any(axis=0))[::-1]:
        error = NotApplicableError(
            f"There is no finite R0: even with no new infections, `{cycles.labels[number]}` would "
            "never empty. Every infectious state needs a way out, such as recovery or death, at a "
            "finite rate above 0."
        )
        failures |= dict.fromkeys(np.flatnonzero(missing[:, number]).tolist(), error)
    return failures
