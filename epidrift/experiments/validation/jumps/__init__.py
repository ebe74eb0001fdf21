"""The diffusion approximation and multinomial steps, against the exact jump process."""

from epidrift.experiments.validation.jumps.experiment import compare_jumps

__all__ = ["compare_jumps"]
