"""Branches of steady states as one parameter varies, and the points at which they change."""

from epidsl.analysis.bifurcation.result import bifurcation

__all__ = ["bifurcation"]
