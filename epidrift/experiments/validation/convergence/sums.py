"""Errors added up over groups of paths, for the delete-a-group jackknife.

Path n belongs to group n mod `GROUPS`, so the sums do not depend on how paths are batched.
A mean of no paths is NaN, so callers silence NumPy's warnings.
"""

import numpy as np

from epidrift.models.expressions.layout import Array

GROUPS = 32


class ErrorSums:
    """Sums of (groups, times, observables), and the number of finite paths in each group."""

    def __init__(self, times: int, observables: int) -> None:
        self.sums = np.zeros((GROUPS, times, observables))
        self.counts, self.left_out = np.zeros(GROUPS, dtype=int), 0

    def add(self, errors: Array, first_path: int) -> None:
        """Take in (times, observables, paths). A path that is not finite throughout is left out."""
        finite = np.asarray(np.isfinite(errors).all(axis=(0, 1)))
        self.left_out += int((~finite).sum())
        for lane in range(min(GROUPS, len(finite))):
            group, kept = (first_path + lane) % GROUPS, finite[lane::GROUPS]
            self.sums[group] += errors[:, :, lane::GROUPS].sum(axis=2, where=kept)
            self.counts[group] += kept.sum()

    @property
    def mean(self) -> Array:
        """The mean error, as (times, observables)."""
        return self.sums.sum(axis=0) / self.counts.sum()

    def at(self, times: Array) -> tuple[Array, Array]:
        """The mean at one time for each observable, and its jackknife replicates by group."""
        sums = np.take_along_axis(self.sums, times[None, None], axis=1)[:, 0]
        total, count = sums.sum(axis=0), self.counts.sum()
        return total / count, (total - sums) / (count - self.counts)[:, None]

    @property
    def worst_times(self) -> Array:
        """For each observable, the number of the time at which its mean error is largest."""
        return np.nan_to_num(np.abs(self.mean)).argmax(axis=0)


def jackknife_error(replicates: Array) -> Array:
    """The standard error, from replicates along the first axis."""
    return np.asarray(np.sqrt((len(replicates) - 1) * replicates.var(axis=0)))
