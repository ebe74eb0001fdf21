"""The one interface through which epidrift's other layers read a model.

An `SDE` is formulas (`Equations`) with the numbers that they are evaluated on. The two are kept
apart because all derivation and compilation is cached by the formulas alone. So other values, or
another start, cost nothing but the checks here.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from epidrift.errors import EpidriftError, listing
from epidrift.models.expressions.functions import exact as exact_number
from epidrift.models.expressions.layout import Array, Components, Layout
from epidrift.models.expressions.symbols import parameters_in
from epidrift.models.expressions.tables import Slice, require_rising, with_per_path_rows
from epidrift.models.expressions.walk import Rewrite
from epidrift.models.formulas.equations import Calculus, Equations
from epidrift.models.formulas.undefined import why_undefined
from epidrift.models.structure.positivity import positive_states
from epidrift.models.structure.timing import Timing, timing
from epidrift.models.tracing.arguments import Argument, model_arguments


class Outputs(NamedTuple):
    """Formulas in (t, x, p) that are reported beside the states, flat as `layout` has them."""

    layout: Layout = Layout("output", (), ())
    formulas: tuple[Expr, ...] = ()

    @property
    def by_label(self) -> dict[str, Expr]:
        return dict(zip(self.layout.labels, self.formulas, strict=True))


class Draws(NamedTuple):
    """The numbers that differ from path to path.

    Attributes:
        starts: As (states, paths).
        values: By a parameter's position, its value on each path. The others are shared.
        clocks: What the events remember, as (rows, paths), if the paths carry on an earlier run.
    """

    starts: Array
    values: Mapping[int, Array]
    clocks: Array | None = None

    def taken(self, paths: Array) -> "Draws":
        """The draws of some paths, in that order."""
        values = {place: row[paths] for place, row in self.values.items()}
        clocks = None if self.clocks is None else self.clocks[:, paths]
        return Draws(self.starts[:, paths], values, clocks)


@dataclass(frozen=True, eq=False)
class SDE:
    """Formulas, with the numbers that they are evaluated on. `dataclasses.replace` makes another.

    Attributes:
        equations: The drift, the noise, the transitions and the events, as declared.
        start, values: The states and the parameters, flat, as `equations` lays them out.
        calculus: The one in which the model is shown. The process is that of `equations`.
        exact: The user's closed-form solution, if there is one.
        written: For each formula, its form as the user wrote it, before like terms were collected.
        t_start: The time of the start.
        start_formulas: By position, the starts that follow the parameters.
        outputs: What results report beside the states.
        draws: What differs by path, if anything does. `start` and `values` are then typical ones.
        searched: The times of the tables that are searched, as by `np.interp`. Each is a column
            or a tuple of formulas, and must rise.
        logs: The states that solvers are to step in logarithms, if they are `positive_states`.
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
    logs: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        _check_start(self)
        for times in self.searched:
            _check_table_times(self, times)
        _check_event_times(self)
        _check_coefficients(self)

    @property
    def per_path(self) -> Mapping[int, Array]:
        """The values of the parameters that differ by path, by their positions."""
        return self.draws.values if self.draws else {}

    @property
    def is_random(self) -> bool:
        """Whether paths differ from each other."""
        return self.equations.is_random or self.draws is not None

    @cached_property
    def positive_states(self) -> tuple[int, ...]:
        """The states that are proved never to reach zero, on any path."""
        starts = self.draws.starts if self.draws else self.start[:, None]
        return positive_states(self.equations, starts, self.values, self.t_start, self.per_path)

    @property
    def labels_in_logs(self) -> list[str]:
        """The states that solvers do step in logarithms."""
        logs = set(self.logs).intersection(self.positive_states) if self.logs else ()
        return self.equations.states.names_of(sorted(logs))

    @property
    def start_by_label(self) -> dict[str, Expr]:
        """Each state's start as a formula, which may be a number."""
        return {
            label: self.start_formulas.get(state, exact_number(float(self.start[state])))
            for state, label in enumerate(self.equations.states.labels)
        }

    def timing(self, t_end: float) -> Timing:
        """When the coefficients jump or peak, and when events are due, up to some time."""
        return timing(self.equations, self.values, t_end, tuple(self.per_path), self.t_start)

    def arguments(self, t_end: float) -> list[Argument]:
        """The arguments (t, x, p), for tracing another of the user's functions."""
        states, parameters = self.equations.states, self.equations.parameters
        return model_arguments((self.t_start, t_end), states, self.start, parameters, self.values)

    def with_values(self, values: Array, starts: Mapping[int, float] | None = None) -> "SDE":
        """The SDE with other values. The start follows them, but where `starts` fix it for good."""
        fixed = starts or {}
        formulas = {i: formula for i, formula in self.start_formulas.items() if i not in fixed}
        start = self.start.copy()
        if formulas:
            evaluate = self.equations.evaluator(list(formulas.values()))
            start[list(formulas)] = evaluate(self.t_start, start, values)
        start[list(fixed)] = list(fixed.values())
        return replace(self, values=values, start=start, start_formulas=formulas)

    def starts_for(self, per_path: Mapping[int, Array], paths: int) -> Array:
        """The starts as (states, paths), when each path has its own values of some parameters."""
        starts = np.repeat(self.start[:, None], paths, axis=1)
        if self.start_formulas and per_path:
            formulas = self.start_formulas
            starts[list(formulas)] = by_path(self, formulas.values(), starts, per_path)
        return starts

    def rewritten(
        self, rewrite: Rewrite, parameters: Layout, values: Array, **changes: Any
    ) -> "SDE":
        """The SDE with every formula rewritten, perhaps in other parameters, and any `changes`."""
        return replace(
            self,
            equations=replace(self.equations.rewritten(rewrite), parameters=parameters),
            values=values,
            exact=None,
            written={rewrite(key): rewrite(each) for key, each in self.written.items()},
            start_formulas={i: rewrite(each) for i, each in self.start_formulas.items()},
            searched=tuple(map(rewrite, self.searched)),
            outputs=self.outputs._replace(formulas=tuple(map(rewrite, self.outputs.formulas))),
            **changes,
        )


def by_path(
    sde: SDE, formulas: Iterable[Expr], starts: Array, per_path: Mapping[int, Array]
) -> Array:
    """Formulas at the start, as (formulas, paths), where some parameters differ by path."""
    evaluate = sde.equations.evaluator([with_per_path_rows(f, tuple(per_path)) for f in formulas])
    return evaluate(sde.t_start, starts, Components.of(sde.values, per_path))


# These checks depend on the numbers, so they run again whenever those change.


def _check_start(sde: SDE) -> None:
    """Refuse a start that is not finite, or that is negative in a nonnegative state."""
    for state in np.flatnonzero(~np.isfinite(sde.start) | (sde.start < 0)):
        label, value = sde.equations.states.labels[state], sde.start[state]
        if not np.isfinite(value):
            raise EpidriftError(
                f"The state {label!r} starts at {value}. Check the parameters that its start "
                "follows."
            )
        if state in sde.equations.nonnegative:
            raise EpidriftError(
                f"The state {label!r} is nonnegative, but starts at {value:g}. Start it at 0 or "
                "more, or drop it from nonnegative."
            )


def _check_table_times(sde: SDE, times: Expr) -> None:
    """Refuse times that do not rise. NumPy would search them silently, and find the wrong row."""
    equations, per_path = sde.equations, sde.per_path
    names = (equations.parameters.index(place)[0] for place in parameters_in([times]).values())
    subject = f"times of a table, {listing(map(repr, dict.fromkeys(names)))},"
    formulas = times.args
    if isinstance(times, Slice):
        require_rising(times.read(sde.values), f"The {subject}")
        # It may be long, so only the rows that differ by path, and those beside them, remain.
        varying = [times.places.index(place) for place in per_path if place in times.places]
        rows = sorted({row + offset for row in varying for offset in (-1, 0, 1)})
        formulas = [times.row(row) for row in rows if 0 <= row < times.rows]

    found = by_path(sde, formulas, sde.draws.starts if sde.draws else sde.start[:, None], per_path)
    for path in np.flatnonzero((found[1:] < found[:-1]).any(axis=0)):
        where = f"In row {path:,} of draws, the" if per_path else "The"
        require_rising(found[:, path], f"{where} {subject}")


def _check_event_times(sde: SDE) -> None:
    for rule in sde.equations.events:
        rule.period(sde.values)  # It refuses a period that is not above zero.
        if not np.isfinite(rule.first_times(sde.values)).all():
            raise EpidriftError(f"The at= of {rule.name} is not finite. Check the parameters.")


def _check_coefficients(sde: SDE) -> None:
    """Refuse a drift or a noise that has no value at the start."""
    equations = sde.equations
    finite = np.isfinite(equations.evaluator(equations.entries)(sde.t_start, sde.start, sde.values))
    if not finite.all():
        is_noise, state = equations.entry_places[~finite][0]
        cause = why_undefined(equations, equations.entries, sde.t_start, sde.start, sde.values)
        raise EpidriftError(
            f"The {'diffusion' if is_noise else 'drift'} of {equations.states.labels[state]!r} is "
            f"NaN or infinite at the start. {cause or 'Check initial and parameters.'}"
        )
