"""A state is safe at zero only where bounds prove it."""

import numpy as np
import pytest

import epidrift as ed
from epidrift.models.structure.at_zero import pushed_below_zero


@pytest.mark.parametrize(
    ("drift", "at_risk"),
    [
        (lambda t, x, p: -np.where((t > 100) & (t < 100.1), 500, 0), "drift"),  # a short campaign
        (lambda t, x, p: -np.where(abs(x.Y - 0.5) < 1e-6, 1, 0), "drift"),  # a narrow band of Y
        (lambda t, x, p: x.Y - p.share * x.Y - x.X, None),
        (lambda t, x, p: x.Y - 3 * p.share * x.Y - x.X, "drift"),
        (lambda t, x, p: (1 + p.share * np.cos(t)) * x.Y - x.X * x.Y / (x.X + x.Y), None),
        (lambda t, x, p: 1 - x.X - x.Y, "distant drift"),
        (lambda t, x, p: -np.where(x.Y > 500, 5, 0), "distant drift"),
    ],
)
def test_a_drift_that_is_negative_anywhere_at_zero_is_found(drift, at_risk):
    sde = ed.Model(
        lambda t, x, p: {"X": drift(t, x, p), "Y": -x.Y},
        initial={"X": 1, "Y": 1},
        parameters={"share": 0.4},
        nonnegative=True,
    ).sde
    found = pushed_below_zero(sde.equations, sde.start, sde.values, (0, 3650))
    assert found == ({"X": [at_risk]} if at_risk else {})
