"""Estimates from data: the likelihood, the search for its peak, and how sure the answer is."""

from epidsl.analysis.fitting.result import fit

__all__ = ["fit"]
