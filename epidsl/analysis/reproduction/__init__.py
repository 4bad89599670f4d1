"""Reproduction numbers, from the flow diagram alone."""

from epidsl.analysis.reproduction.derivatives import implicit
from epidsl.analysis.reproduction.effective import effective_reproduction
from epidsl.analysis.reproduction.numbers import reproduction_numbers
from epidsl.analysis.reproduction.result import r0

__all__ = ["effective_reproduction", "implicit", "r0", "reproduction_numbers"]
