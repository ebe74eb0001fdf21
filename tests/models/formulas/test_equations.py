"""The stochastic calculus of `Equations`, against derivatives that are worked out here."""

import pytest

import epidrift as ed
from epidrift.models.expressions.symbols import symbols

x, y = symbols("x", 2)


def equations_of(diffusion, **options):
    model = ed.Model(lambda t, x, p: [0, 0], diffusion, initial={"X": 1, "Y": 2}, **options)
    return model.sde.equations


def test_the_heisenberg_fields_do_not_commute():
    """g_0 = (1, 0) and g_1 = (0, X), so Y is the iterated integral of the two sources."""
    equations = equations_of(lambda t, x, p: [[1, 0], [0, x.X]])
    assert equations.milstein_terms == {(0, 1): {1: 1}}
    assert (equations.lie_bracket(0, 1), equations.lie_bracket(1, 0)) == ({1: 1}, {1: -1})
    assert (equations.noise_class, equations.noncommuting_pairs) == ("general", ((0, 1),))
    assert equations.correction == {}


def test_a_rotation_commutes_with_a_scaling():
    equations = equations_of(lambda t, x, p: [[-x.Y, 2 * x.X], [x.X, 2 * x.Y]])
    assert (equations.noise_class, equations.noncommuting_pairs) == ("commutative", ())
    # L^0 g_0 = −(x, y), and L^1 g_1 = 4 (x, y).
    assert equations.correction == {0: 3 * x / 2, 1: 3 * y / 2}
    assert equations.drift_in("stratonovich") == (-3 * x / 2, -3 * y / 2)
    (variance,) = equations.variances([x**2 + y**2])
    assert variance.expand() == (16 * (x**2 + y**2) ** 2).expand()


def test_correlation_enters_the_correction():
    """For dX = Y dB_0 and dY = dB_1, the correction of X is half the correlation."""
    equations = equations_of(lambda t, x, p: [[x.Y, 0], [0, 1]], correlation=0.6)
    assert {state: float(each) for state, each in equations.correction.items()} == pytest.approx(
        {0: 0.3}
    )


def test_a_derivative_by_a_nonnegative_state_vanishes_below_zero():
    """For g = 1 + max(X, 0), the correction ½ g g′ is (1 + X) / 2 above zero, and 0 below."""
    equations = equations_of(lambda t, x, p: [[1 + x.X], [0]], nonnegative=True)
    correction = equations.correction[0]
    assert equations.interior(correction).expand() == (1 + x) / 2
    evaluate = equations.evaluator(equations.at_positive_parts([correction]))
    assert [evaluate(0, [value, 0], [])[0] for value in (3, -3)] == [2, 0]
