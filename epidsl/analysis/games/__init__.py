"""Games at a steady state: Nash equilibria and the social optimum."""

from epidsl.analysis.games.derivatives import implicit, optimum_implicit
from epidsl.analysis.games.equilibria import nash
from epidsl.analysis.games.welfare import optimum

__all__ = ["implicit", "nash", "optimum", "optimum_implicit"]
