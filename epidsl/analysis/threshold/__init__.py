"""Herd-immunity levels: where a parameter brings R0 to 1."""

from epidsl.analysis.threshold.derivatives import implicit
from epidsl.analysis.threshold.values import threshold, threshold_values

__all__ = ["implicit", "threshold", "threshold_values"]
