"""A solver's strong and weak error, and its cost, against the step.

`experiment` chooses solvers and steps, `measurement` runs them and adds up their errors (`sums`),
`orders` fits the slopes, `truth` checks the standard that errors are measured from, and `tables`,
`advice` and `result` present them.
"""

from epidrift.experiments.validation.convergence.experiment import convergence
from epidrift.experiments.validation.convergence.result import Convergence

__all__ = ["Convergence", "convergence"]
