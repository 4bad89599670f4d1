"""Optimal control. `search` tells the whole story for one member, and `answers` for a batch."""

from epidsl.analysis.control.answers import control
from epidsl.analysis.control.envelope import derivatives

__all__ = ["control", "derivatives"]
