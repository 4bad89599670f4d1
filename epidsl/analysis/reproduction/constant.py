"""R0 where the rates do not change: the spectral radius of the next-generation matrix F V⁻¹.

See van den Driessche and Watmough (2002).
"""

from __future__ import annotations

import numpy as np

from epidsl.analysis.reproduction.cycles import Reproduction
from epidsl.analysis.reproduction.linearisation import infection_of
from epidsl.analysis.reproduction.matrices import Matrices
from epidsl.analysis.reproduction.refusals import endless, infinite_slopes
from epidsl.analysis.steady import find_disease_free
from epidsl.analysis.study import Study
from epidsl.backend import Values, select_members


def matrices_of(study: Study) -> Matrices:
    infection = infection_of(study)

    def make() -> Matrices:
        new, rest = infection.products(infection.flows)
        return Matrices(infection, new, -rest)

    return study.build("matrices", make)


def at_state(study: Study, values: Values, states: np.ndarray) -> Values:
    equations = study.equations
    return {**values, equations.state: states, equations.time: np.array(equations.start)}


def constant_reproduction(study: Study, values: Values, matrix: bool) -> Reproduction:
    matrices = matrices_of(study)
    found = find_disease_free(study, values)
    members, failures = len(found.state), dict(found.failures)
    there = at_state(study, values, found.state)
    failures = infinite_slopes(study, matrices.infection, there) | failures
    if not failures:
        cycles, radii, whole = matrices.radii(study, there, matrix)
        return Reproduction(cycles, radii, found.state, endless(cycles, radii), whole)
    kept = np.delete(np.arange(members), list(failures))
    cycles, own, some = matrices.cycles(study, values), None, None
    if kept.size:
        cycles, own, some = matrices.radii(study, select_members(there, kept), matrix)
    radii = np.full((members, len(cycles.parts)), np.nan)
    whole = np.full((members, matrices.size, matrices.size), np.nan) if matrix else None
    if own is not None:
        radii[kept] = own
    if whole is not None and some is not None:
        whole[kept] = some
    return Reproduction(cycles, radii, found.state, endless(cycles, radii) | failures, whole)
