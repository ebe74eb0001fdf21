"""What is to be estimated, and the unit cube in which the search sees it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from epidrift.errors import EpidriftError, finite_number, listing
from epidrift.experiments.draws import locate
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model, revised

MOST_UNKNOWNS = 30


class Unknown(NamedTuple):
    """One number. `place` is its position among the states if `initial`, else the parameters."""

    label: str
    initial: bool
    place: int
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Unknowns:
    """In the cube each runs from 0 to 1: as its logarithm, if its lower bound is above zero.

    `rows` gives, for each name that the user wrote, the positions of its numbers in `members`.
    """

    members: Sequence[Unknown]
    rows: Mapping[str, Array]

    @classmethod
    def of(cls, model: Model, bounds: Mapping[str, tuple[float, float]], argument: str) -> Self:
        equations, rows = model.sde.equations, {}
        members: list[Unknown] = []
        for name, (low, high) in bounds.items():
            initial, places = _locate(model, name, argument)
            rows[name] = len(members) + np.arange(places.size).reshape(places.shape)
            for place in places.ravel().tolist():
                if initial and place in equations.nonnegative and low < 0:
                    raise EpidriftError(
                        f"{argument}[{name!r}] reaches down to {low:g}, but the state is "
                        "nonnegative. Raise the lower bound to 0."
                    )
                label = (equations.states if initial else equations.parameters).labels[place]
                alias = not initial and name not in equations.parameters
                label = f"{name.removesuffix('(0)')}(0)" if alias else label + "(0)" * initial
                members.append(Unknown(label, initial, place, low, high))
        labels = [each.label for each in members]
        owners = [(each.initial, each.place) for each in members]
        if twice := [
            label for label, at in zip(labels, owners, strict=True) if owners.count(at) > 1
        ]:
            raise EpidriftError(f"{argument} names {twice[0]!r} twice. Keep one of the entries.")
        if len(labels) > MOST_UNKNOWNS:
            raise EpidriftError(
                f"{argument} names {len(labels)} numbers ({listing(labels)}), and the limit is "
                f"{MOST_UNKNOWNS}. Fix some of them."
            )
        return cls(members, rows)

    @property
    def labels(self) -> list[str]:
        return [each.label for each in self.members]

    def values(self, points: Array) -> Array:
        """The numbers that points of the cube stand for. The first axis is that of the unknowns."""
        values = np.empty(np.shape(points))
        for row, (*_, low, high) in enumerate(self.members):
            u = points[row]
            inside = low * np.exp(u * np.log(high / low)) if low > 0 else low + u * (high - low)
            values[row] = np.where(u == 1, high, inside)  # A bound is met exactly.
        return values

    def own_values(self, model: Model) -> Array:
        start, values = model.sde.start, model.sde.values
        return np.array([(start if each.initial else values)[each.place] for each in self.members])

    def declared(self, model: Model) -> Array:
        """The point of the model's own values. One outside its bounds gives way to their middle."""
        point = np.full(len(self.members), 0.5)
        for row, value in enumerate(self.own_values(model)):
            *_, low, high = self.members[row]
            if low <= value <= high:
                below, at, above = np.log([low, value, high]) if low > 0 else (low, value, high)
                point[row] = (at - below) / (above - below)
        return point

    def named(self, values: Array) -> dict[str, Any]:
        return {
            name: values[at] if at.ndim else float(values[at]) for name, at in self.rows.items()
        }

    def applied(self, model: Model, values: Array) -> Model:
        start: dict[int, float] = {}
        parameters = model.sde.values.copy()
        for each, value in zip(self.members, values, strict=True):
            (start if each.initial else parameters)[each.place] = value
        return revised(model, model.sde.with_values(parameters, start))


def checked_bounds(estimate: object) -> dict[str, tuple[float, float]]:
    if not isinstance(estimate, Mapping):
        raise EpidriftError(
            f"estimate must map names to bounds, as in {{'beta': (0.5, 5)}}, not {estimate!r}."
        )
    bounds = {}
    for name, pair in estimate.items():
        argument = f"estimate[{name!r}]"
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise EpidriftError(f"{argument} must be two bounds, as in (0.5, 5), not {pair!r}.")
        low, high = (finite_number(f"Each bound of {argument}", each) for each in pair)
        if low >= high:
            raise EpidriftError(
                f"{argument} is {pair!r}. Give a lower bound and then a higher one. To fix a "
                "value, use with_parameters or with_initial."
            )
        bounds[name] = low, high
    return bounds


def _locate(model: Model, name: str, argument: str) -> tuple[bool, Array]:
    try:
        return locate(model, name)
    except EpidriftError as error:
        raise EpidriftError(
            f"In {argument}: {error} To estimate a setting of an observation, give it a name "
            "there, as in NegativeBinomial('I', size='k')."
        ) from None
