"""Parameters and starts that differ by path, or by the point of a sweep."""

import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from epidrift.errors import EpidriftError, unknown, whole_number
from epidrift.models.expressions.layout import Array, Components
from epidrift.models.expressions.symbols import parameter_place
from epidrift.models.expressions.tables import places_in
from epidrift.models.model import Model, revised
from epidrift.models.sde import SDE, Draws

OBSERVATION_PARAMETERS = "observation_parameters"
_MOST_REPRESENTATIVES = 16384


def locate(model: Model, name: Any) -> tuple[bool, Array]:
    """Whether it is a start, and its places. `I(0)` names one, as does `I` if no parameter does."""
    states, parameters = model.sde.equations.states, model.sde.equations.parameters
    if name in parameters:
        return False, parameters.locate(name)
    if (state := str(name).removesuffix("(0)")) in states:
        places = states.locate(state)
        shared = None if places.ndim else _parameter_of_start(model.sde, int(places))
        return (True, places) if shared is None else (False, np.array(shared))
    raise unknown("parameter or state", name, [*parameters.names, *states.names])


def _parameter_of_start(sde: SDE, state: int) -> int | None:
    """With I = p.I0 and S = p.N − p.I0, to set I(0) is to set I0, so that S follows."""
    starts = sde.start_formulas
    if state not in starts or (place := parameter_place(starts[state])) is None:
        return None
    followed = place in places_in([each for other, each in starts.items() if other != state])
    return place if followed and place not in places_in(sde.equations.formulas) else None


def model_at(model: Model, point: Mapping[str, float]) -> Model:
    values = model.sde.values.copy()
    starts: dict[int, float] = {}
    for name, value in point.items():
        initial, places = locate(model, name)
        if initial:
            starts |= dict.fromkeys(places.ravel().tolist(), value)
        else:
            values[places] = value
    try:
        return revised(model, model.sde.with_values(values, starts))
    except EpidriftError as error:
        raise EpidriftError(f"At {point}: {error}") from None


def columns_of(model: Model, argument: str, table: Any) -> dict[str, Array]:
    """Of a DataFrame, or of a mapping from names to lists of one length."""
    if not (hasattr(table, "columns") or isinstance(table, Mapping)) or not len(table):
        raise EpidriftError(
            f"{argument} must be a DataFrame with some rows, whose columns name parameters or "
            f"states, not {reprlib.repr(table)}."
        )
    # A posterior marks the parameters that only its observations have.
    own = getattr(table, "attrs", {}).get(OBSERVATION_PARAMETERS, ())
    idle = [name for name in own if name not in model.sde.equations.parameters]
    given = [(name, column) for name, column in table.items() if name not in idle]
    columns = {name: _numbers(f"The column {name!r} of {argument}", each) for name, each in given}
    require_distinct(model, argument, [name for name, _ in given])
    if not columns:
        raise EpidriftError(f"{argument} has no column for the model. Leave it out.")
    if len(lengths := {len(column) for column in columns.values()}) != 1:
        raise EpidriftError(f"{argument} needs columns of one length, and has {sorted(lengths)}.")
    return columns


def require_distinct(model: Model, argument: str, names: list[Any]) -> None:
    """Each must be known, and no two may set the same number."""
    taken: set[tuple[bool, int]] = set()
    for name in names:
        try:
            initial, places = locate(model, name)
        except EpidriftError as error:
            raise EpidriftError(f"In {argument}: {error}") from None
        if taken & (own := {(initial, place) for place in places.ravel().tolist()}):
            raise EpidriftError(f"{argument} sets {name!r} twice. Keep one of the entries.")
        taken |= own


def _numbers(subject: str, given: Any) -> Array:
    try:
        column = np.array(given, dtype=float)
    except (TypeError, ValueError):
        column = np.empty(0)
    if column.ndim != 1 or not column.size or np.asarray(given).dtype.kind in "mM":
        found = reprlib.repr(np.asarray(given, dtype=object).tolist())
        raise EpidriftError(f"{subject} must hold one number in each row, not {found}.")
    for row in np.flatnonzero(~np.isfinite(column))[:1]:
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
            f"draws has {count:,} rows, one for each path, but paths={paths!r}. Leave out paths, "
            "and repeat rows for more."
        )
    own: dict[bool, dict[int, Array]] = {False: {}, True: {}}
    for name, column in columns.items():
        initial, places = locate(model, name)
        own[initial] |= dict.fromkeys(places.ravel().tolist(), column)
    starts = model.sde.starts_for(own[False], count)
    for place, column in own[True].items():
        starts[place] = column
    _require_sound(model, Draws(starts, own[False]))
    typical = model_at(model, {name: float(np.median(each)) for name, each in columns.items()})
    return revised(model, replace(typical.sde, draws=Draws(starts, own[False]))), columns, count


def replaced(model: Model, names: Iterable[str]) -> dict[str, list[float]]:
    """The model's own values of the parameters among some names."""
    found = ((name, *locate(model, name)) for name in names)
    return {
        name: model.sde.values[places].ravel().tolist()
        for name, initial, places in found
        if not initial
    }


def _require_sound(model: Model, draws: Draws) -> None:
    sde, guarded = model.sde, list(model.sde.equations.nonnegative)
    for state, row in np.argwhere(~(draws.starts[guarded] >= 0))[:1]:
        raise EpidriftError(
            f"Row {row:,} of draws starts the nonnegative state {model.states[guarded[state]]!r} "
            f"at {draws.starts[guarded[state], row]:g}. Drop that row, or bound the draws."
        )
    equations = sde.equations.exposing(draws.values)
    found = equations.evaluator(list(set(equations.entries)))(
        sde.t_start, draws.starts, Components.of(sde.values, draws.values)
    )
    for row in np.flatnonzero(~np.isfinite(np.vstack([found, draws.starts])).all(axis=0))[:1]:
        raise EpidriftError(
            f"Row {row:,} of draws makes the start, or a rate there, NaN or infinite. Look in it "
            "for a division by zero, or the root or logarithm of a negative number."
        )


def representative(model: Model, extremes_first: bool = True) -> Model:
    """With its draws in an order in which the first few stand for all, however they were sorted."""
    if not (draws := model.sde.draws):
        return model
    alive = np.flatnonzero(np.isfinite(draws.starts).all(axis=0))
    order = np.random.default_rng(0).permutation(alive)[:_MOST_REPRESENTATIVES]
    if extremes_first:
        ends = {pick(row) for row in draws.values.values() for pick in (np.argmin, np.argmax)}
        order = np.append(np.intersect1d(sorted(ends), alive)[:32], order).astype(int)
    return revised(model, replace(model.sde, draws=draws.taken(order)))
