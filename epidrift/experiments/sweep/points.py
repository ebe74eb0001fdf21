"""The points of a sweep: every combination of some values, or the rows of a table."""

import itertools
import math
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from epidrift.errors import EpidriftError
from epidrift.experiments.draws import columns_of, require_distinct
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.models.tracing.shapes import finite_array

_MOST_POINTS = 10**6
_THINNING = 32  # An axis loses one in so many of its values at a time, to end near the limit.


@dataclass(frozen=True, eq=False)
class Points(Sequence[dict[str, float]]):
    """The points of a sweep, each of which maps names to values.

    Attributes:
        given: The values of each name, as the user gave them.
        rows: (points, names).
        is_product: Whether the points are every combination of those values, or stand side by side.
    """

    given: Mapping[str, list[float]]
    rows: Array
    is_product: bool

    @classmethod
    def of(cls, model: Model, parameters: Any) -> "Points":
        """The points that the argument `parameters` of `sweep` asks for."""
        if hasattr(parameters, "columns"):
            columns = columns_of(model, "parameters", parameters)
            _require_few(len(parameters))
            given = {name: column.tolist() for name, column in columns.items()}
            return cls(given, np.column_stack(list(columns.values())), is_product=False)
        if not isinstance(parameters, Mapping) or not parameters:
            raise EpidriftError(
                "parameters must give names their values, as in {'beta': [1, 2, 3]}, or be a "
                f"DataFrame of points, not {reprlib.repr(parameters)}."
            )
        require_distinct(model, "parameters", list(parameters))
        axes = {name: _axis(name, values) for name, values in parameters.items()}
        _require_few(math.prod(map(len, axes.values())))
        return cls(axes, np.array(list(itertools.product(*axes.values()))), is_product=True)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, row: Any) -> Any:
        return dict(zip(self.given, self.rows[row].tolist(), strict=True))

    def spread(self, most: int) -> list[dict[str, float]]:
        """At most so many points that stand for all, with the least and the greatest values."""
        if len(self) <= most:
            return list(self)
        corners = math.prod(min(2, len(values)) for values in self.given.values())
        if self.is_product and corners <= most:
            return self._coarser_grid(most)
        # The points that rank lowest and highest, over all names and in each, then random ones.
        ranks = self.rows.argsort(axis=0).argsort(axis=0)
        ranks = np.column_stack([ranks.sum(axis=1), ranks])
        shuffled = np.random.default_rng(0).permutation(len(self))[:most]
        rows = dict.fromkeys([*ranks.argmin(axis=0), *ranks.argmax(axis=0), *shuffled])
        return [self[row] for row in list(rows)[:most]]

    def _coarser_grid(self, most: int) -> list[dict[str, float]]:
        """Every combination of fewer values, which are taken from the longest axis first."""
        counts = {name: len(values) for name, values in self.given.items()}
        while math.prod(counts.values()) > most:
            longest = max(counts, key=counts.__getitem__)
            counts[longest] -= max(1, counts[longest] // _THINNING)
        axes = (
            np.quantile(self.given[name], np.linspace(0, 1, count), method="nearest").tolist()
            for name, count in counts.items()
        )
        return [dict(zip(counts, values, strict=True)) for values in itertools.product(*axes)]


def _axis(name: str, given: Any) -> list[float]:
    """The values of one name, which must all differ."""
    values = finite_array(f"The values of {name!r}", given)
    if values.ndim != 1 or len(np.unique(values)) < len(values):
        raise EpidriftError(
            f"The values of {name!r} must be a list of different numbers, as in [1, 2, 3], "
            f"not {reprlib.repr(given)}."
        )
    return values.tolist()


def _require_few(count: int) -> None:
    if count > _MOST_POINTS:
        raise EpidriftError(
            f"parameters make {count:,} points, over the limit of {_MOST_POINTS:,}. Use fewer."
        )
