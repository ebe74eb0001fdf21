"""Checking solvers against each other on the same noise.

`experiment` chooses what runs and against what. `cross_check` runs the solvers of the SDE, and
`individuals` those of whole individuals. `verdicts` judges their gaps, and `result` presents them.
"""

from epidrift.experiments.validation.compare.experiment import compare
from epidrift.experiments.validation.compare.result import Comparison

__all__ = ["Comparison", "compare"]
