"""Error and cost against the step."""

from epidrift.experiments.validation.convergence.experiment import convergence
from epidrift.experiments.validation.convergence.result import Convergence

__all__ = ["Convergence", "convergence"]
