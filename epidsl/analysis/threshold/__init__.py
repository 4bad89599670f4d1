"""Herd-immunity levels: where a parameter brings R0 to 1."""

from epidsl.analysis.threshold.values import threshold, threshold_values

__all__ = ["threshold", "threshold_values"]
