"""What both kinds of model declare alike: their values, start, span of time and outputs."""

import functools
import reprlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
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
from epidrift.models.tracing.callables import Argument, model_arguments, trace
from epidrift.models.tracing.shapes import entries, named_numbers

MOST_STATES = 20_000


@dataclass(frozen=True, eq=False)
class Declaration:
    states: Layout
    start: Array
    parameters: Layout
    values: Array
    start_formulas: Mapping[int, Expr]
    t_start: float
    t_end: float

    @classmethod
    def of(
        cls, initial: Any, parameters: Any, t_start: Any, t_end: Any, calendar: Calendar
    ) -> "Declaration":
        named, values = named_numbers(
            "parameters", "parameter", {} if parameters is None else parameters
        )
        argument, formulas = Argument("p", values, named), {}
        if isinstance(initial, Mapping):
            initial = dict(initial)
            for name in [name for name, start in initial.items() if callable(start)]:
                role = f"The start of {name!r}, a function of p,"
                traced = trace(role, initial[name], [argument], functools.partial(entries, role))
                with np.errstate(all="ignore"):
                    found = numpy_function([argument.symbols], list(traced.flat))(values)
                formulas[name], initial[name] = traced, np.reshape(found, traced.shape)
        states, start = named_numbers("initial", "state", initial)
        if not states.size:
            raise EpidriftError("initial is empty. Give each state its start, as in {'S': 0.9}.")
        _require_few_states(states.size)
        by_place = {
            int(place): formula
            for name, traced in formulas.items()
            for place, formula in zip(states.locate(name).flat, traced.flat, strict=True)
        }
        first = calendar.time("t_start", t_start)
        return cls(states, start, named, values, by_place, first, end_of(first, t_end, calendar))

    @functools.cached_property
    def arguments(self) -> list[Argument]:
        span = self.t_start, self.t_end
        return model_arguments(span, self.states, self.start, self.parameters, self.values)

    @functools.cached_property
    def written(self) -> dict[Expr, Expr] | None:
        """It gathers formulas as they were written, unless the model is too large to print so."""
        return {} if self.states.size <= MOST_AS_WRITTEN else None

    def sde(
        self,
        equations: Equations,
        outputs: Any,
        exact: Callable[..., Any] | None = None,
        drift_as_written: Mapping[Expr, Expr] | None = None,
    ) -> SDE:
        traced = self._outputs({} if outputs is None else outputs)
        return SDE(
            equations,
            self.start,
            self.values,
            equations.calculus,
            exact,
            {**(self.written or {}), **(drift_as_written or {})},
            self.t_start,
            self.start_formulas,
            traced,
            searched=tuple(dict.fromkeys(self.arguments[-1].searched)),
        )

    def _outputs(self, declared: Any) -> Outputs:
        if not isinstance(declared, Mapping) or not all(isinstance(n, str) and n for n in declared):
            raise EpidriftError(
                "outputs must map names to functions, as in {'N': lambda t, x, p: x.S + x.I}, not "
                f"{reprlib.repr(declared)}."
            )
        traced = {}
        for name, function in declared.items():
            role = f"outputs[{name!r}]"
            if name in self.states or any(n.startswith(f"{name}[") for n in self.states.names):
                raise EpidriftError(f"{role} has the name of a state. Rename one of them.")
            traced[name] = trace(
                role,
                function,
                self.arguments,
                functools.partial(entries, role),
                written=self.written,
            )
        formulas = tuple(formula for each in traced.values() for formula in each.flat)
        return Outputs(Layout.of("output", traced), formulas)


def _require_few_states(count: int) -> None:
    if count > MOST_STATES:
        raise EpidriftError(
            f"initial has {count:,} states, and the limit is {MOST_STATES:,}. Merge some patches "
            "or groups."
        )


def end_of(t_start: float, t_end: Any, calendar: Calendar) -> float:
    if not t_start and not is_date(t_end):
        return positive_number("t_end", t_end)
    if (end := calendar.time("t_end", t_end)) <= t_start:
        raise EpidriftError(
            f"t_end={t_end!r} must come after the start, t = {t_start:.10g}. It is the time at "
            "which the run ends, and not its length."
        )
    return end
