"""Kinds of fault that are known and not mended: a specimen of each.

Whoever mends one removes its mark, and lets the generated models include its kind.
"""

import numpy as np
import pytest

import epidrift as ed


def known(kind):
    return pytest.mark.xfail(reason=kind, raises=AssertionError, strict=True)


@known("a jump in a rate that falls on the end of a step is read from whichever side is written")
@pytest.mark.parametrize(
    ("solver", "begun"),
    [("reference:heun", lambda t: t >= 1), ("reference:euler", lambda t: t > 1)],
)
def test_a_rate_that_jumps_between_two_steps_costs_nothing(solver, begun):
    model = ed.Model(lambda t, x, p: np.where(begun(t), 1, 0), initial={"X": 0}, t_end=2)
    assert ed.simulate(model, solver=solver, dt=0.5, error=None)["X"][0, -1] == pytest.approx(1)
