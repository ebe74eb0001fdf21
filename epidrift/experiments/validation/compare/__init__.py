"""Checking solvers against each other on the same noise."""

from epidrift.experiments.validation.compare.experiment import compare
from epidrift.experiments.validation.compare.result import Comparison

__all__ = ["Comparison", "compare"]
