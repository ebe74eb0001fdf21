"""Checking solvers against each other on the same noise."""

from epidrift.experiments.compare.comparison import Comparison
from epidrift.experiments.compare.experiment import compare

__all__ = ["Comparison", "compare"]
