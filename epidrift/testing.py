"""For your own test suite."""

from typing import Any

from epidrift.experiments.validation.compare import Comparison, compare
from epidrift.models.model import Model

__all__ = ["assert_solvers_agree"]


def assert_solvers_agree(model: Model, *, seed: int | None = 0, **options: Any) -> Comparison:
    """Raise AssertionError, with the reasons, unless `compare(model, ...)` passes.

    Use it in a test, so that a change that breaks your model or your scheme is caught.

    The seed is fixed by default, so that the test gives the same result every time.

    Example:
        >>> _ = ed.testing.assert_solvers_agree(ed.catalog["gbm"], solvers="compiled:euler")
    """
    __tracebackhide__ = True
    comparison = compare(model, seed=seed, **options)
    if not comparison.passed:
        raise AssertionError(str(comparison))
    return comparison
