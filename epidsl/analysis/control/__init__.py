"""Optimal control. `search` tells the whole story for one member, and `answers` for a batch."""

from epidsl.analysis.control.answers import control

__all__ = ["control"]
