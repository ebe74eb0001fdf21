"""Loop re-rolling, on formulas whose loops are known."""

import functools

import numpy as np

import epidrift as ed
from epidrift.models.codegen.loops import reroll
from epidrift.models.codegen.source import numpy_function
from epidrift.models.expressions.symbols import symbols

N = 400
x = symbols("x", 2 * N)
FLOWS = [(k + 2) * x[k] * x[N + k] for k in range(N)]


def test_like_formulas_become_one_loop_and_a_few_stay_straight():
    (loop,) = reroll(FLOWS, set(x)).loops
    assert list(loop.inputs.values()) == [x[:N], x[N:]]
    assert [each.tolist() for each in loop.numbers.values()] == [list(range(2, N + 2))]
    assert reroll(FLOWS[:10], set(x)) is None


def test_results_keep_their_order_and_their_batch_axes():
    values = np.random.default_rng(0).integers(1, 9, (2 * N, 3)).astype(float)
    flows = np.arange(2, N + 2)[:, None] * values[:N] * values[N:]
    found = numpy_function([x], [x[7], *reversed(FLOWS), FLOWS[0] + 1])(values)
    assert np.array_equal(found, [values[7], *flows[::-1], flows[0] + 1])


def test_a_deeply_nested_formula_is_within_the_recursion_limit():
    def drift(t, x, p):
        return [functools.reduce(lambda y, _: p.k * np.sin(y) + 1, range(75), x.A)]

    ed.Model(drift, initial={"A": 1.0}, parameters={"k": 0.5})
