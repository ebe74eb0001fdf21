"""Parameters and starts that differ by path (the draws), or by the point of a sweep."""

import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from epidrift.errors import EpidriftError, unknown, whole_number
from epidrift.models.expressions.layout import Array, Components
from epidrift.models.expressions.symbols import parameter_place
from epidrift.models.expressions.tables import places_in
from epidrift.models.formulas.own_times import with_own_times
from epidrift.models.formulas.undefined import why_undefined
from epidrift.models.model import Model, revised
from epidrift.models.sde import SDE, Draws, by_path
from epidrift.spelling import argument

OBSERVATION_PARAMETERS = "observation_parameters"
"""The key in a DataFrame's `attrs` for the columns that only a fit's observations read."""
_MOST_REPRESENTATIVES = 16384  # A larger trial run goes round them again.
_MOST_EXTREMES = 32  # More would crowd the typical draws out of a small trial run.


class Target(NamedTuple):
    """What a name sets: some `places` among the model's starts, or else among its parameters."""

    is_start: bool
    places: Array

    @property
    def flat_places(self) -> list[int]:
        return self.places.ravel().tolist()


def locate(model: Model, name: Any) -> Target:
    """What a name sets. `I(0)` names a start, as does `I` if no parameter has that name."""
    states, parameters = model.sde.equations.states, model.sde.equations.parameters
    if name in parameters:
        return Target(False, parameters.locate(name))
    state = str(name).removesuffix("(0)")
    if state not in states:
        raise unknown("parameter or state", name, [*parameters.names, *states.names])
    places = states.locate(state)
    parameter = None if places.ndim else _parameter_of_start(model.sde, int(places))
    return Target(True, places) if parameter is None else Target(False, np.array(parameter))


def _parameter_of_start(sde: SDE, state: int) -> int | None:
    """The parameter that stands for a state's start, if other starts and nothing else read it.

    With I = p.I0 and S = p.N − p.I0, to set I(0) is to set I0, so that S follows.
    """
    starts = sde.start_formulas
    place = parameter_place(starts[state]) if state in starts else None
    if place is None or place in places_in(sde.equations.formulas):
        return None
    other_starts = [formula for other, formula in starts.items() if other != state]
    return place if place in places_in(other_starts) else None


def _by_place(model: Model, named: Mapping[str, Any]) -> tuple[dict[int, Any], dict[int, Any]]:
    """Values by name, sorted into those of parameters and those of starts, each by its place."""
    parameters: dict[int, Any] = {}
    starts: dict[int, Any] = {}
    for name, value in named.items():
        target = locate(model, name)
        (starts if target.is_start else parameters).update(dict.fromkeys(target.flat_places, value))
    return parameters, starts


def model_at(model: Model, point: Mapping[str, float]) -> Model:
    """The model with the values that a point gives to some of its parameters and starts."""
    parameters, starts = _by_place(model, point)
    values = model.sde.values.copy()
    values[list(parameters)] = list(parameters.values())
    try:
        return revised(model, model.sde.with_values(values, starts))
    except EpidriftError as error:
        raise EpidriftError(f"At {point}: {error}") from None


def columns_of(model: Model, keyword: str, table: Any) -> dict[str, Array]:
    """The checked columns of a DataFrame, or of a mapping of lists, that was given as `keyword`."""
    subject = argument(keyword)
    if not (hasattr(table, "columns") or isinstance(table, Mapping)) or not len(table):
        raise EpidriftError(
            f"{subject} must be a DataFrame with some rows, whose columns name parameters or "
            f"states, not {reprlib.repr(table)}."
        )
    of_observations = getattr(table, "attrs", {}).get(OBSERVATION_PARAMETERS, ())
    unread = [name for name in of_observations if name not in model.sde.equations.parameters]
    given = [(name, column) for name, column in table.items() if name not in unread]
    columns = {name: _numbers(f"The column {name!r} of {subject}", each) for name, each in given}
    require_distinct(model, keyword, [name for name, _ in given])
    if not columns:
        raise EpidriftError(f"{subject} has no column for the model. Leave it out.")
    if len(lengths := sorted({len(column) for column in columns.values()})) != 1:
        raise EpidriftError(f"{subject} needs columns of one length, and has {lengths}.")
    return columns


def require_distinct(model: Model, keyword: str, names: Iterable[Any]) -> None:
    """Refuse a name that is unknown, and two names that set the same number."""
    taken: set[tuple[bool, int]] = set()
    for name in names:
        try:
            target = locate(model, name)
        except EpidriftError as error:
            raise EpidriftError(f"In {argument(keyword)}: {error}") from None
        numbers = {(target.is_start, place) for place in target.flat_places}
        if taken & numbers:
            raise EpidriftError(
                f"{argument(keyword)} sets {name!r} twice. Keep one of the entries."
            )
        taken |= numbers


def _numbers(subject: str, given: Any) -> Array:
    """One column as finite floats. Dates and durations are refused, though NumPy converts them."""
    try:
        column = np.array(given, dtype=float)
    except (TypeError, ValueError):
        column = np.empty(0)
    if column.ndim != 1 or not column.size or np.asarray(given).dtype.kind in "mM":
        found = reprlib.repr(np.asarray(given, dtype=object).tolist())
        raise EpidriftError(f"{subject} must hold one number in each row, not {found}.")
    for row in np.flatnonzero(~np.isfinite(column)):
        raise EpidriftError(
            f"{subject} is {column[row]} in row {row:,}, where NaN and infinity are not allowed. "
            "Drop that row, or give it a value."
        )
    return column


def with_draws(
    model: Model, draws: Any, paths: int | None = None
) -> tuple[Model, dict[str, Array], int | None]:
    """The model at the medians, with the draws in it; their columns; and the number of paths."""
    if draws is None:
        return model, {}, paths
    columns = columns_of(model, "draws", draws)
    count = len(next(iter(columns.values())))
    if paths is not None and whole_number("paths", paths) != count:
        raise EpidriftError(
            f"{argument('draws')} has {count:,} rows, one for each path, but "
            f"{argument('paths', paths)}. Leave out {argument('paths')}, and repeat rows for more."
        )
    parameters, drawn_starts = _by_place(model, columns)
    starts = model.sde.starts_for(parameters, count)
    for place, column in drawn_starts.items():
        starts[place] = column
    per_path = Draws(starts, parameters)
    _require_valid_starts(model, per_path)
    _require_periods(model, per_path)
    median = model_at(model, {name: float(np.median(each)) for name, each in columns.items()})
    equations = with_own_times(median.sde.equations, parameters, model.t_start)
    return revised(model, replace(median.sde, equations=equations, draws=per_path)), columns, count


def _require_valid_starts(model: Model, draws: Draws) -> None:
    """Refuse a row that starts a nonnegative state below zero, or where a rate is not finite."""
    sde, nonnegative = model.sde, list(model.sde.equations.nonnegative)
    for place, row in np.argwhere(~(draws.starts[nonnegative] >= 0)):
        state = nonnegative[place]
        raise EpidriftError(
            f"Row {row:,} of {argument('draws')} starts the nonnegative state "
            f"{model.states[state]!r} at {draws.starts[state, row]:g}. Drop that row, or bound the "
            "draws."
        )
    equations = sde.equations.with_per_path_rows(draws.values)
    evaluate = equations.evaluator(list(set(equations.entries)))
    rates = evaluate(sde.t_start, draws.starts, Components.of(sde.values, draws.values))
    for row in np.flatnonzero(~np.isfinite(np.vstack([rates, draws.starts])).all(axis=0)):
        p = sde.values.copy()
        p[list(draws.values)] = [column[row] for column in draws.values.values()]
        formulas = [*sde.start_formulas.values(), *equations.entries]
        cause = why_undefined(equations, formulas, sde.t_start, draws.starts[:, row], p)
        raise EpidriftError(
            f"Row {row:,} of {argument('draws')} makes the start, or a rate there, NaN "
            f"or infinite. {cause or 'Drop that row, or bound the draws.'}"
        )


def _require_periods(model: Model, draws: Draws) -> None:
    """Refuse a row in which an event's period is not above zero, or would follow the calendar."""
    sde = model.sde
    for rule in sde.equations.events:
        if rule.kind == "at" and rule.trigger is not None:
            (periods,) = by_path(sde, [rule.trigger], draws.starts, draws.values)
            for row in np.flatnonzero(~(periods > 0)):
                raise EpidriftError(
                    f"Row {row:,} of {argument('draws')} gives {rule.name} every={periods[row]:g}. "
                    "Drop that row, or keep the period above zero."
                )
            for period in (
                filter(rule.calendar.months_in, np.unique(periods)) if rule.calendar else ()
            ):
                raise EpidriftError(
                    f"{argument('draws')} gives {rule.name} every={period:g}, which is whole "
                    "months, and a period that is drawn cannot follow the calendar. Use sweep, or "
                    "give its at= in model time."
                )


def parameter_values(model: Model, names: Iterable[str]) -> dict[str, list[float]]:
    """The model's own values of those of some names that are parameters."""
    targets = {name: locate(model, name) for name in names}
    return {
        name: model.sde.values[target.flat_places].tolist()
        for name, target in targets.items()
        if not target.is_start
    }


def representative(model: Model, extremes_first: bool = True) -> Model:
    """The model with its draws shuffled, so that the first few stand for all, even if sorted.

    With `extremes_first`, the paths with the least and the greatest of each parameter lead.
    """
    draws = model.sde.draws
    if not draws:
        return model
    finite = np.flatnonzero(np.isfinite(draws.starts).all(axis=0))
    order = np.random.default_rng(0).permutation(finite)[:_MOST_REPRESENTATIVES]
    if extremes_first:
        extremes = {pick(row) for row in draws.values.values() for pick in (np.argmin, np.argmax)}
        leading = np.intersect1d(sorted(extremes), finite)[:_MOST_EXTREMES]
        order = np.append(leading, order).astype(int)
    return revised(model, replace(model.sde, draws=draws.taken(order)))
