"""Several models on the same noise, and their differences."""

from epidrift.experiments.scenarios.experiment import scenarios

__all__ = ["scenarios"]
