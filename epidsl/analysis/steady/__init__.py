"""Steady states as a problem: what equilibria, R0, bifurcations and games have in common."""

from epidsl.analysis.steady.autonomy import require_autonomous
from epidsl.analysis.steady.diagram import origins
from epidsl.analysis.steady.disease_free import DiseaseFree, find_disease_free
from epidsl.analysis.steady.problem import SteadyProblem, steady_problem
from epidsl.analysis.steady.roots import root_finder
from epidsl.analysis.steady.search import SteadyStates, find_steady_states
from epidsl.analysis.steady.stability import growth_rates

__all__ = [
    "DiseaseFree",
    "SteadyProblem",
    "SteadyStates",
    "find_disease_free",
    "find_steady_states",
    "growth_rates",
    "origins",
    "require_autonomous",
    "root_finder",
    "steady_problem",
]
