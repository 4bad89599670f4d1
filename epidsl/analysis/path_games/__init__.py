"""Games over time: each individual picks a whole path, knowing the epidemic that all choices make."""

from epidsl.analysis.path_games.answers import nash

__all__ = ["nash"]
