"""Gillespie's direct method, which works out the constant part of its rates once for a path."""

import numpy as np

import epidrift as ed


def dying(rate, **parameters):
    transitions = [("X", None, lambda t, x, p: rate(p.k) * x.X)]
    return ed.Model.from_transitions(transitions, initial={"X": 50}, parameters=parameters, t_end=2)


def test_a_function_of_the_parameters_gives_the_paths_of_its_value():
    def rate(k):
        return k**1.1 * np.exp(-k) * np.interp(k, [0, 1, 3], [1, 2, 5])

    for k in 0.5, 2.0:
        models = dying(rate, k=k), dying(lambda k: k, k=rate(k))
        worked_out, given = (ed.simulate_jumps(each, paths=20, seed=1)["X"] for each in models)
        assert np.array_equal(worked_out, given)
        assert given[:, -1].max() < 50
