"""Two things that are often done to states and to their Jacobians."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from epidrift.models.expressions.layout import Array


def replaced(x: Array, places: int | Sequence[int] | Array, values: ArrayLike) -> Array:
    """A copy of x, which is (…, states), with other values at some places."""
    copy = x.copy()
    copy[..., places] = values
    return copy


def finite(slopes: ArrayLike) -> Array:
    """With 0 for each slope that is infinite or has no value, as that of a root at zero."""
    return np.nan_to_num(slopes, posinf=0, neginf=0)
