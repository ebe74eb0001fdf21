"""Interval arithmetic: its bounds hold every value, and close in on it."""

import numpy as np
import pytest
from scipy.special import expit

import epidrift as ed
from epidrift.models.expressions.intervals import Interval, enclosure
from epidrift.models.expressions.symbols import TIME

KNOTS = np.linspace(-5, 5, 41)
HEIGHTS = np.sin(3 * KNOTS)
WEIGHTS = np.array([1.0, -2, 0, 3, -1, 0.5])
FUNCTIONS = {
    "rational": lambda t, y: (t * y - t**2 + y**3) / (t - y) + y**-2 + t**10,
    "waves": lambda t, y: np.sin(3 * t) * np.cos(y) + np.tan(t),
    "powers": lambda t, y: np.abs(t) ** y + np.sqrt(np.maximum(y, 0)) + np.hypot(t, y),
    "partly undefined": lambda t, y: np.log(t) + np.sqrt(y) + np.arcsin(t / 3) + np.log1p(y),
    "increasing": lambda t, y: np.exp(t) - np.tanh(y) + expit(t * y) + np.arctan(t) - np.cosh(y),
    "kinks": lambda t, y: np.minimum(t, y) - np.clip(t, -1, 2) + np.fmax(t, -y),
    "switches": lambda t, y: np.where((t < y) | (t >= 2), t % 1.5, np.floor(y)) + (t == y),
    "guarded": lambda t, y: np.where(t > 0, np.log(t), y),
    "tables": lambda t, y: np.interp(t, KNOTS, HEIGHTS) + np.searchsorted(KNOTS, y),
    "long sum": lambda t, y: WEIGHTS @ np.array([t, y, t * y, t + y, t - y, t * t]),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_bounds_hold_numpys_values_and_close_in_on_them(name):
    function = FUNCTIONS[name]
    sde = ed.Model(lambda t, x, p: function(t, x.Y), initial={"Y": 2}, t_start=1, t_end=2.5).sde
    generator = np.random.default_rng(1)
    corner = generator.uniform(-4, 4, (2, 2000))

    def bounds(width):
        boxes = zip((TIME, *sde.equations.x), map(Interval, corner, corner + width), strict=True)
        return enclosure(dict(boxes), sde.values)(sde.equations.drift[0])

    width = 10 ** generator.uniform(-3, 0.7, corner.shape)
    low, high = bounds(width)
    with np.errstate(all="ignore"):
        for _ in range(20):
            values = function(*corner + width * generator.random(corner.shape))
            rounding = 1e-9 * (1 + abs(values))
            assert (
                (low <= values + rounding) & (values - rounding <= high) | np.isnan(values)
            ).all()
        low, high = bounds(1e-12)
        for each in (low, high):
            np.testing.assert_allclose(each, function(*corner), rtol=1e-5, atol=1e-5)
