"""The one interface through which epidrift's other layers read a model."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from epidrift.errors import EpidriftError, listing
from epidrift.models.expressions.functions import exact as exact_number
from epidrift.models.expressions.layout import Array, Components, Layout
from epidrift.models.expressions.symbols import parameters_in
from epidrift.models.expressions.tables import Slice, exposing, require_rising
from epidrift.models.expressions.walk import Rewrite
from epidrift.models.formulas.equations import Calculus, Equations
from epidrift.models.structure.timing import Timing, timing
from epidrift.models.tracing.callables import Argument, model_arguments


class Outputs(NamedTuple):
    """Formulas in (t, x, p) that are reported beside the states."""

    layout: Layout = Layout("output", (), ())
    formulas: tuple[Expr, ...] = ()

    @property
    def by_label(self) -> dict[str, Expr]:
        return dict(zip(self.layout.labels, self.formulas, strict=True))


class Draws(NamedTuple):
    """What differs by path, which is the last axis: the starts, and parameters by their positions.

    `clocks` is what the events remember, where the paths carry on from an earlier run.
    """

    starts: Array
    values: Mapping[int, Array]
    clocks: Array | None = None

    def taken(self, paths: Array) -> "Draws":
        rows = {place: row[paths] for place, row in self.values.items()}
        return Draws(
            self.starts[:, paths], rows, None if self.clocks is None else self.clocks[:, paths]
        )


@dataclass(frozen=True, eq=False)
class SDE:
    """Formulas, with the numbers that they are evaluated on. `dataclasses.replace` makes another.

    Attributes:
        equations: The formulas as declared. All that is derived from them is cached by them.
        start, values: The states and the parameters, flat, as `equations` lays them out.
        calculus: The one in which the model is shown. The process is that of `equations`.
        exact: The user's closed-form solution, if there is one.
        written: Formulas as the user wrote them, before like terms were collected.
        t_start: The time of the start.
        start_formulas: For the states whose start follows the parameters.
        draws: Where paths differ. `start` and `values` are then typical ones.
        searched: The times of tables, which must rise: each a column or a tuple of formulas.
    """

    equations: Equations
    start: Array
    values: Array
    calculus: Calculus
    exact: Callable[..., Any] | None = None
    written: Mapping[Expr, Expr] = field(default_factory=dict)
    t_start: float = 0.0
    start_formulas: Mapping[int, Expr] = field(default_factory=dict)
    outputs: Outputs = field(default_factory=Outputs)
    draws: Draws | None = None
    searched: tuple[Expr, ...] = ()

    def __post_init__(self) -> None:
        equations, labels = self.equations, self.equations.states.labels
        for state in np.flatnonzero(~(np.isfinite(self.start) & (self.start >= 0))):
            value = self.start[state]
            if not np.isfinite(value):
                raise EpidriftError(
                    f"The state {labels[state]!r} starts at {value}. Check the parameters that "
                    "its start follows."
                )
            if value < 0 and state in equations.nonnegative:
                raise EpidriftError(
                    f"The state {labels[state]!r} is nonnegative, but starts at "
                    f"{value:g}. Start it at 0 or more, or drop it from nonnegative."
                )
        self._check_times()
        found = equations.evaluator(equations.entries)(self.t_start, self.start, self.values)
        for row, state in equations.entry_places[~np.isfinite(found)]:
            raise EpidriftError(
                f"The {'diffusion' if row else 'drift'} of {labels[state]!r} is NaN or "
                "infinite at the start. Check initial and parameters for a division by zero, or "
                "the root or logarithm of a negative number."
            )

    def _check_order(self, times: Expr) -> None:
        """NumPy searches unsorted times without a word, and finds the wrong row."""
        equations, drawn = self.equations, self.per_path
        labels = (equations.parameters.index(at)[0] for at in parameters_in([times]).values())
        subject = f"times of a table, {listing(map(repr, dict.fromkeys(labels)))},"
        formulas = times.args
        if isinstance(times, Slice):  # It may be long, so only the rows about a draw are formulas.
            require_rising(times.read(self.values), f"The {subject}")
            rows = {
                times.places.index(at) + k for at in drawn if at in times.places for k in (-1, 0, 1)
            }
            formulas = [times.row(row) for row in sorted(rows) if 0 <= row < times.rows]
        starts = self.draws.starts if self.draws else self.start[:, None]
        evaluate = equations.evaluator([exposing(each, tuple(drawn)) for each in formulas])
        found = evaluate(self.t_start, starts, Components.of(self.values, drawn))
        for path in np.flatnonzero((found[1:] < found[:-1]).any(axis=0)):
            require_rising(
                found[:, path],
                f"In row {path:,} of draws, the {subject}" if drawn else f"The {subject}",
            )

    def _check_times(self) -> None:
        equations = self.equations
        for times in self.searched:
            self._check_order(times)
        for rule in equations.events:
            rule.period(self.values)
            if not np.isfinite(rule.firsts(self.values)).all():
                raise EpidriftError(f"The at= of {rule.name} is not finite. Check the parameters.")

    @property
    def per_path(self) -> Mapping[int, Array]:
        return self.draws.values if self.draws else {}

    @property
    def is_random(self) -> bool:
        """Whether paths differ from each other."""
        return self.equations.is_random or self.draws is not None

    @property
    def start_by_label(self) -> dict[str, Expr]:
        """Each state's start as a formula, which may be a number."""
        starts = (
            self.start_formulas.get(i, exact_number(float(x))) for i, x in enumerate(self.start)
        )
        return dict(zip(self.equations.states.labels, starts, strict=True))

    def timing(self, t_end: float) -> Timing:
        return timing(self.equations, self.values, t_end, tuple(self.per_path), self.t_start)

    def arguments(self, t_end: float) -> list[Argument]:
        """(t, x, p), for tracing another of the user's functions."""
        equations = self.equations
        return model_arguments(
            (self.t_start, t_end), equations.states, self.start, equations.parameters, self.values
        )

    def with_values(self, values: Array, starts: Mapping[int, float] | None = None) -> "SDE":
        """The start follows the values, but where `starts` fixes it for good."""
        starts, start = starts or {}, self.start.copy()
        formulas = {i: each for i, each in self.start_formulas.items() if i not in starts}
        if formulas:
            evaluate = self.equations.evaluator(list(formulas.values()))
            start[list(formulas)] = evaluate(self.t_start, start, values)
        start[list(starts)] = list(starts.values())
        return replace(self, values=values, start=start, start_formulas=formulas)

    def starts_for(self, per_path: Mapping[int, Array], paths: int) -> Array:
        """As (states, paths), when each path has its own values of some parameters."""
        starts = np.repeat(self.start[:, None], paths, axis=1)
        if self.start_formulas and per_path:
            formulas = [exposing(each, tuple(per_path)) for each in self.start_formulas.values()]
            values = Components.of(self.values, per_path)
            starts[list(self.start_formulas)] = self.equations.evaluator(formulas)(
                self.t_start, starts, values
            )
        return starts

    def rewritten(
        self, rewrite: Rewrite, parameters: Layout, values: Array, **changes: Any
    ) -> "SDE":
        """With every formula in other parameters."""
        starts = {state: rewrite(each) for state, each in self.start_formulas.items()}
        return replace(
            self,
            equations=replace(self.equations.rewritten(rewrite), parameters=parameters),
            values=values,
            exact=None,
            written={rewrite(key): rewrite(each) for key, each in self.written.items()},
            start_formulas=starts,
            searched=tuple(map(rewrite, self.searched)),
            outputs=self.outputs._replace(formulas=tuple(map(rewrite, self.outputs.formulas))),
            **changes,
        )
