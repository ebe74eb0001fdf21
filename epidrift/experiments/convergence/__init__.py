"""Error and cost against the step."""

from epidrift.experiments.convergence.experiment import convergence
from epidrift.experiments.convergence.outcome import Convergence

__all__ = ["Convergence", "convergence"]
