"""The social optimum, drawn like an equilibrium that is the only one."""

from epidsl.views.plots.nash import draw

__all__ = ["draw"]
