"""What both kinds of model declare alike: their values, start, span of time and outputs.

A `Declaration` is the first step from a user's arguments to an `SDE`. It checks the numbers and
lays them out, which gives the arguments (t, x, p) on which the user's functions are then traced.
"""

import functools
import reprlib
from collections.abc import Callable, Iterable, Mapping, Sequence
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


class Declaration:
    """The numbers of a model, checked and laid out, from the arguments of `Model` as given.

    Attributes:
        calendar: How the model's time relates to dates.
        parameters, values: The names and shapes of the parameters, and their values, flat.
        states, start: The same for the states.
        infected: The names of the states that carry infection, in the order given.
        start_formulas: By position, the starts that were given as functions of p.
        t_start, t_end: The span of time, in the model's unit.
        arguments: The (t, x, p) on which the model's functions are traced.
        written: Where tracing records formulas as they were written. None if too many to print so.
    """

    def __init__(
        self,
        initial: Any,
        parameters: Any,
        infected: Any,
        t_start: Any,
        t_end: Any,
        origin: Any,
        time_unit: str,
    ) -> None:
        self.calendar = Calendar.of(origin, str(time_unit))
        self.parameters, self.values = named_numbers(
            "parameters", "parameter", {} if parameters is None else parameters
        )
        p = Argument("p", self.values, self.parameters)
        self.states, self.start, self.start_formulas = _start(initial, p)
        self.infected = infected_names(self.states, infected)
        self.t_start = self.calendar.time("t_start", t_start)
        self.t_end = end_of(self.t_start, t_end, self.calendar)
        self.arguments = model_arguments(
            (self.t_start, self.t_end), self.states, self.start, self.parameters, self.values
        )
        self.written: dict[Expr, Expr] | None = {} if self.states.size <= MOST_AS_WRITTEN else None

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
            traced[name] = _traced(role, function, self.arguments, written=self.written)
        formulas = tuple(formula for array in traced.values() for formula in array.flat)
        return Outputs(Layout.of("output", traced), formulas)


def _start(initial: Any, p: Argument) -> tuple[Layout, Array, dict[int, Expr]]:
    """The layout of the states, their starts, and the formulas of those that are functions of p."""
    traced = {}
    if isinstance(initial, Mapping):  # Anything else is refused by `named_numbers`.
        traced = {
            name: _traced(f"The start of {name!r}, a function of p,", given, [p])
            for name, given in initial.items()
            if callable(given)
        }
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


def infected_names(states: Layout, infected: Any) -> tuple[str, ...]:
    """The states that the argument `infected` names, each once. A slice gives its components."""
    given = () if infected is None else [infected] if isinstance(infected, str) else infected
    if not isinstance(given, Iterable):
        raise EpidriftError(
            f"{argument('infected')} must be a name or a list of names, as in ['E', 'I'], "
            f"not {infected!r}."
        )
    names: list[str] = []
    for name in given:
        places = states.locate(name)
        names += [str(name)] if name in states.names else map(states.label, places.flat)
    return tuple(dict.fromkeys(names))


def _traced(role: str, function: Any, arguments: Sequence[Argument], **options: Any) -> Array:
    """The formulas of a function that may return any shape. `options` are those of `trace`."""
    return trace(role, function, arguments, functools.partial(entries, role), **options)


def _evaluate(formulas: Array, p: Argument) -> Array:
    """An array of formulas in p, at the declared values."""
    with np.errstate(all="ignore"):
        found = numpy_function([p.symbols], list(formulas.flat))(p.typical)
    return np.reshape(found, formulas.shape)


def end_of(t_start: float, t_end: Any, calendar: Calendar) -> float:
    """The user's `t_end`, which may be a date, as a time that is after the start."""
    if not t_start and not is_date(t_end):
        positive_number("t_end", t_end)  # Its refusal is the plainer one here.
    end = calendar.time("t_end", t_end)
    if end <= t_start:
        raise EpidriftError(
            f"{argument('t_end', t_end)} must come after the start, t = {t_start:.10g}. It is the "
            "time at which the run ends, and not its length."
        )
    return end
