"""Whether a small infection dies out, derived from the declaration alone."""

from epidrift.experiments.threshold.analysis import threshold
from epidrift.experiments.threshold.result import Threshold

__all__ = ["Threshold", "threshold"]
