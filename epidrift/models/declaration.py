"""What both kinds of model declare alike: their values, start, span of time and outputs.

A `Declaration` is the first step from a user's arguments to an `SDE`. It checks the numbers and
lays them out, which gives the arguments (t, x, p) on which the user's functions are then traced.
"""

import functools
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sympy import Expr

from epidrift.errors import EpidriftError, positive_number
from epidrift.models.calendar import Calendar, is_date
from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.formulas.equations import Equations
from epidrift.models.printing.formulas import MOST_AS_WRITTEN
from epidrift.models.sde import SDE, Outputs
from epidrift.models.tracing.arguments import Argument, model_arguments
from epidrift.models.tracing.callables import trace
from epidrift.models.tracing.shapes import entries, named_numbers
from epidrift.spelling import argument

MOST_STATES = 20_000
"""Every state has formulas of its own, which take too long to trace and compile beyond this."""


@dataclass(frozen=True, eq=False)
class Declaration:
    """The numbers of a model, checked and laid out, before its equations are traced.

    Attributes:
        states, start: The names and shapes of the states, and their starts as one flat vector.
        parameters, values: The same for the parameters.
        start_formulas: By position, the starts that were given as functions of p.
        t_start, t_end: The span of time, in the model's unit.
        calendar: How that time relates to dates.
    """

    states: Layout
    start: Array
    parameters: Layout
    values: Array
    start_formulas: Mapping[int, Expr]
    t_start: float
    t_end: float
    calendar: Calendar

    @classmethod
    def of(
        cls, initial: Any, parameters: Any, t_start: Any, t_end: Any, calendar: Calendar
    ) -> "Declaration":
        """The declaration of these arguments of `Model`, as the user gave them."""
        parameters = {} if parameters is None else parameters
        layout, values = named_numbers("parameters", "parameter", parameters)
        states, start, start_formulas = _start(initial, Argument("p", values, layout))
        t_start = calendar.time("t_start", t_start)
        t_end = end_of(t_start, t_end, calendar)
        return cls(states, start, layout, values, start_formulas, t_start, t_end, calendar)

    @cached_property
    def arguments(self) -> list[Argument]:
        """The arguments (t, x, p) on which the model's functions are traced."""
        span = self.t_start, self.t_end
        return model_arguments(span, self.states, self.start, self.parameters, self.values)

    @cached_property
    def written(self) -> dict[Expr, Expr] | None:
        """Where tracing records formulas as they were written. None if too many to print so."""
        return {} if self.states.size <= MOST_AS_WRITTEN else None

    def sde(
        self,
        equations: Equations,
        outputs: Any,
        exact: Callable[..., Any] | None = None,
        drift_as_written: Mapping[Expr, Expr] | None = None,
    ) -> SDE:
        """The last step: trace the outputs, and join the equations to their numbers."""
        traced = self._trace_outputs({} if outputs is None else outputs)
        _, _, p = self.arguments
        return SDE(
            equations=equations,
            start=self.start,
            values=self.values,
            calculus=equations.calculus,
            exact=exact,
            written={**(self.written or {}), **(drift_as_written or {})},
            t_start=self.t_start,
            start_formulas=self.start_formulas,
            outputs=traced,
            searched=tuple(dict.fromkeys(p.searched)),
        )

    def _trace_outputs(self, outputs: Any) -> Outputs:
        """The formulas of the user's outputs, each of which may be an array."""
        if not isinstance(outputs, Mapping) or not all(isinstance(n, str) and n for n in outputs):
            raise EpidriftError(
                "outputs must map names to functions, as in {'N': lambda t, x, p: x.S + x.I}, not "
                f"{reprlib.repr(outputs)}."
            )
        traced = {}
        for name, function in outputs.items():
            role = f"outputs[{name!r}]"
            if name in self.states or any(n.startswith(f"{name}[") for n in self.states.names):
                raise EpidriftError(f"{role} has the name of a state. Rename one of them.")
            arrange = functools.partial(entries, role)
            traced[name] = trace(role, function, self.arguments, arrange, written=self.written)
        formulas = tuple(formula for array in traced.values() for formula in array.flat)
        return Outputs(Layout.of("output", traced), formulas)


def _start(initial: Any, p: Argument) -> tuple[Layout, Array, dict[int, Expr]]:
    """The layout of the states, their starts, and the formulas of those that are functions of p."""
    traced = {}
    if isinstance(initial, Mapping):  # Anything else is refused by `named_numbers`.
        traced = {name: _trace_start(name, f, p) for name, f in initial.items() if callable(f)}
        initial = {**initial, **{name: _evaluate(array, p) for name, array in traced.items()}}
    states, start = named_numbers("initial", "state", initial)
    if not states.size:
        raise EpidriftError("initial is empty. Give each state its start, as in {'S': 0.9}.")
    if states.size > MOST_STATES:
        raise EpidriftError(
            f"initial has {states.size:,} states, and the limit is {MOST_STATES:,}. Merge some "
            "patches or groups."
        )
    formulas = {
        int(place): formula
        for name, array in traced.items()
        for place, formula in zip(states.locate(name).flat, array.flat, strict=True)
    }
    return states, start, formulas


def _trace_start(name: str, function: Callable[[Any], Any], p: Argument) -> Array:
    role = f"The start of {name!r}, a function of p,"
    return trace(role, function, [p], functools.partial(entries, role))


def _evaluate(formulas: Array, p: Argument) -> Array:
    """An array of formulas in p, at the declared values."""
    with np.errstate(all="ignore"):
        found = numpy_function([p.symbols], list(formulas.flat))(p.typical)
    return np.reshape(found, formulas.shape)


def end_of(t_start: float, t_end: Any, calendar: Calendar) -> float:
    """The user's `t_end`, which may be a date, as a time that is after the start."""
    if not t_start and not is_date(t_end):
        return positive_number("t_end", t_end)
    end = calendar.time("t_end", t_end)
    if end <= t_start:
        raise EpidriftError(
            f"{argument('t_end', t_end)} must come after the start, t = {t_start:.10g}. It is the "
            "time at which the run ends, and not its length."
        )
    return end
