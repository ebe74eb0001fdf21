"""For your own test suite."""

from typing import Any

from epidrift.experiments.validation.compare import Comparison, compare
from epidrift.models.model import Model

__all__ = ["assert_solvers_agree"]


def assert_solvers_agree(model: Model, *, seed: int | None = 0, **options: Any) -> Comparison:
    """Raise AssertionError, with the table, unless `compare(model, ...)` passes.

    The seed is fixed by default, so that the test gives the same result every time.
    """
    __tracebackhide__ = True
    comparison = compare(model, seed=seed, **options)
    if not comparison.passed:
        raise AssertionError(str(comparison))
    return comparison
