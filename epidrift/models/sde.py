"""The one interface through which epidrift's other layers read a model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sympy import Expr

from epidrift.errors import EpidriftError
from epidrift.models.formulas.equations import Calculus, Equations
from epidrift.models.formulas.layout import Array
from epidrift.models.tracing.callables import Argument, model_arguments


@dataclass(frozen=True, eq=False)
class SDE:
    """Formulas, with the numbers that they are evaluated on. `dataclasses.replace` makes another.

    Attributes:
        equations: The formulas as declared. All that is derived from them is cached by them.
        start, values: The states and the parameters, flat, as `equations` lays them out.
        calculus: The one in which the model is shown. The process is that of `equations`.
        exact: The user's closed-form solution, if there is one.
        written: Entries of the drift as the user wrote them, before like terms were collected.
    """

    equations: Equations
    start: Array
    values: Array
    calculus: Calculus
    exact: Callable[..., Any] | None = None
    written: Mapping[Expr, Expr] = field(default_factory=dict)

    def __post_init__(self) -> None:
        equations, labels = self.equations, self.equations.states.labels
        for state in equations.nonnegative:
            if self.start[state] < 0:
                raise EpidriftError(
                    f"The state {labels[state]!r} is nonnegative, but starts at "
                    f"{self.start[state]:g}. Start it at 0 or more, or drop it from nonnegative."
                )
        found = equations.evaluator(equations.entries)(0.0, self.start, self.values)
        for row, state in np.argwhere(~np.isfinite(found.reshape(-1, self.start.size))):
            raise EpidriftError(
                f"The {'diffusion' if row else 'drift'} of {labels[state]!r} is NaN or "
                "infinite at the start. Check initial and parameters for a division by zero, or "
                "the root or logarithm of a negative number."
            )

    def arguments(self, t_end: float) -> list[Argument]:
        """(t, x, p), for tracing another of the user's functions."""
        equations = self.equations
        return model_arguments(
            t_end, equations.states, self.start, equations.parameters, self.values
        )
