"""The numbers to be estimated, and the unit cube in which a search sees them.

Throughout this package "values" are the unknowns in the user's units, and "points" are the same
in the coordinates of a search or of a chain.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from epidrift.errors import EpidriftError, finite_number, listing
from epidrift.experiments.draws import locate
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model, revised
from epidrift.spelling import argument

MOST_UNKNOWNS = 30  # A round of the search takes filters in proportion to the square of this.
NO_VALUES = np.empty(0)
"""The values of the unknowns, where there are none."""


class Unknown(NamedTuple):
    """One number to be estimated, between the bounds `low` and `high`.

    Attributes:
        initial: Whether it is the start of a state, and not a parameter.
        place: Its position among the model's states, or among its parameters.
    """

    label: str
    initial: bool
    place: int
    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Unknowns:
    """All the unknowns, and the map from the unit cube to their values.

    That map is linear in the logarithm of an unknown whose lower bound is above zero, and else
    linear in the unknown itself.

    Attributes:
        positions: For each name that the user wrote, where its numbers stand in `members`. That
            has the shape of the name's own value.
        pinned: The coordinates at which the first unknowns are held, whatever the point.
    """

    members: Sequence[Unknown]
    positions: Mapping[str, Array]
    pinned: Sequence[float] = ()

    @classmethod
    def of(cls, model: Model, bounds: Mapping[str, tuple[float, float]], keyword: str) -> Self:
        """The unknowns that `bounds` names. Errors call it by the public call's `keyword`."""
        members: list[Unknown] = []
        positions = {}
        for name, (low, high) in bounds.items():
            initial, places = _locate(model, name, keyword)
            positions[name] = len(members) + np.arange(places.size).reshape(places.shape)
            for place in places.ravel().tolist():
                if initial and place in model.sde.equations.nonnegative and low < 0:
                    raise EpidriftError(
                        f"{keyword}[{name!r}] reaches down to {low:g}, but the state is "
                        "nonnegative. Raise the lower bound to 0."
                    )
                label = _label(model, name, initial, place)
                members.append(Unknown(label, initial, place, low, high))
        targets = [(each.initial, each.place) for each in members]
        for each, target in zip(members, targets, strict=True):
            if targets.count(target) > 1:
                raise EpidriftError(
                    f"{keyword} names {each.label!r} twice. Keep one of the entries."
                )
        if len(members) > MOST_UNKNOWNS:
            labels = listing(each.label for each in members)
            raise EpidriftError(
                f"{keyword} names {len(members)} numbers ({labels}), and the limit is "
                f"{MOST_UNKNOWNS}. Fix some of them."
            )
        return cls(members, positions)

    def __len__(self) -> int:
        return len(self.members)

    @property
    def labels(self) -> list[str]:
        return [each.label for each in self.members]

    def values(self, points: Array) -> Array:
        """The values at some points of the cube. Both are (unknowns, …)."""
        u = np.transpose(points).copy()
        u[..., : len(self.pinned)] = self.pinned
        return self._unpinned(u).T

    def log_prior(self, points: Array) -> Array | float:
        """What a search adds to the log-likelihood at (points, unknowns)."""
        return 0.0

    def _unpinned(self, u: Array) -> Array:
        """The values at (…, unknowns)."""
        low, high, log_ratio = self._ranges
        inside = np.where(low > 0, low * np.exp(u * log_ratio), low + u * (high - low))
        return np.where(u == 1, high, inside)  # A bound is met exactly.

    @functools.cached_property
    def _ranges(self) -> Array:
        """The bounds, and the logarithm of their ratio where both are above zero."""
        ranges = [(a, b, math.log(b / a) if a > 0 else 0) for *_, a, b in self.members]
        return np.reshape(ranges, (-1, 3)).T

    def declared_values(self, model: Model) -> Array:
        """The values that a model has for the unknowns."""
        start, values = model.sde.start, model.sde.values
        return np.array([(start if each.initial else values)[each.place] for each in self.members])

    def declared_point(self, model: Model) -> Array:
        """The point of those values. One that is outside its bounds gives way to their middle."""
        point = np.full(len(self), 0.5)
        for row, value in enumerate(self.declared_values(model)):
            *_, low, high = self.members[row]
            if low <= value <= high:
                below, at, above = np.log([low, value, high]) if low > 0 else (low, value, high)
                point[row] = (at - below) / (above - below)
        return point

    def applied_to(self, model: Model, values: Array) -> Model:
        """The model with these values for the unknowns."""
        return with_unknowns(model, self.members, values)


def with_unknowns(model: Model, unknowns: Sequence[Unknown], values: Array) -> Model:
    """A model with a value for each of some unknowns."""
    start: dict[int, float] = {}
    parameters = model.sde.values.copy()
    for each, value in zip(unknowns, values, strict=True):
        (start if each.initial else parameters)[each.place] = value
    return revised(model, model.sde.with_values(parameters, start))


def checked_bounds(estimate: object) -> dict[str, tuple[float, float]]:
    """The argument `estimate`, checked."""
    if not isinstance(estimate, Mapping):
        raise EpidriftError(
            f"{argument('estimate')} must map names to bounds, as in {{'beta': (0.5, 5)}}, "
            f"not {estimate!r}."
        )
    bounds = {}
    for name, pair in estimate.items():
        entry = f"estimate[{name!r}]"
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise EpidriftError(f"{entry} must be two bounds, as in (0.5, 5), not {pair!r}.")
        low, high = (finite_number(f"Each bound of {entry}", each) for each in pair)
        if low >= high:
            raise EpidriftError(
                f"{entry} is {pair!r}. Give a lower bound and then a higher one. To fix a "
                "value, use with_parameters or with_initial."
            )
        bounds[name] = low, high
    return bounds


def _locate(model: Model, name: str, keyword: str) -> tuple[bool, Array]:
    """Whether a name is that of a start, and its places among the states or the parameters."""
    try:
        return locate(model, name)
    except EpidriftError as error:
        raise EpidriftError(
            f"In {keyword}: {error} To estimate a setting of an observation, give it a name "
            "there, as in NegativeBinomial('I', size='k')."
        ) from None


def _label(model: Model, name: str, initial: bool, place: int) -> str:
    """How results name one unknown, such as "beta[0]" or "I(0)"."""
    equations = model.sde.equations
    if initial:
        return f"{equations.states.labels[place]}(0)"
    if name in equations.parameters:
        return equations.parameters.labels[place]
    # The user named a start, and it is estimated through the parameter that sets it.
    return f"{name.removesuffix('(0)')}(0)"
