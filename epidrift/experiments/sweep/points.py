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


@dataclass(frozen=True, eq=False)
class Points(Sequence[dict[str, float]]):
    """`rows` is (points, names). `given` has each name's values, `combined` or side by side."""

    given: Mapping[str, list[float]]
    rows: Array
    combined: bool

    @classmethod
    def of(cls, model: Model, parameters: Any) -> "Points":
        if hasattr(parameters, "columns"):
            columns = columns_of(model, "parameters", parameters)
            _require_few(len(parameters))
            return cls(
                {k: v.tolist() for k, v in columns.items()},
                np.column_stack([*columns.values()]),
                False,
            )
        if not isinstance(parameters, Mapping) or not parameters:
            raise EpidriftError(
                "parameters must give names their values, as in {'beta': [1, 2, 3]}, or be a "
                f"DataFrame of points, not {reprlib.repr(parameters)}."
            )
        require_distinct(model, "parameters", list(parameters))
        axes = {name: _axis(name, values) for name, values in parameters.items()}
        _require_few(math.prod(map(len, axes.values())))
        return cls(axes, np.array(list(itertools.product(*axes.values()))), True)

    @property
    def names(self) -> list[str]:
        return list(self.given)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, row: Any) -> Any:
        return dict(zip(self.given, self.rows[row].tolist(), strict=True))

    def spread(self, most: int) -> list[dict[str, float]]:
        """Few enough to run a pilot at each. The least and the greatest values are among them."""
        if len(self) <= most:
            return list(self)
        counts = {name: len(values) for name, values in self.given.items()}
        if self.combined and math.prod(min(2, count) for count in counts.values()) <= most:
            while math.prod(counts.values()) > most:
                longest = max(counts, key=counts.__getitem__)
                counts[longest] -= max(1, counts[longest] // 32)
            axes = (
                np.quantile(self.given[name], np.linspace(0, 1, count), method="nearest").tolist()
                for name, count in counts.items()
            )
            return [dict(zip(counts, each, strict=True)) for each in itertools.product(*axes)]
        ranks = self.rows.argsort(axis=0).argsort(axis=0)
        keys = np.column_stack([ranks.sum(axis=1), ranks])
        rows = [
            *keys.argmin(axis=0),
            *keys.argmax(axis=0),
            *np.random.default_rng(0).permutation(len(self))[:most],
        ]
        return [self[row] for row in list(dict.fromkeys(rows))[:most]]


def _axis(name: str, given: Any) -> list[float]:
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
