"""Random runs. Each is a function of the seed and its number, however the work is divided."""

from epidsl.analysis.ensembles.runs import ensemble

__all__ = ["ensemble"]
