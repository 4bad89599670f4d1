"""Games at a steady state: Nash equilibria and the social optimum."""

from epidsl.analysis.games.equilibria import nash

__all__ = ["nash"]
