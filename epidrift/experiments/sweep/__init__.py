"""A model across the values of its parameters."""

from epidrift.experiments.sweep.experiment import sweep

__all__ = ["sweep"]
