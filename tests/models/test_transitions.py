"""Transitions: their diffusion approximation, chains of stages, and what is refused."""

import numpy as np
import pytest
from scipy import stats

import epidrift as ed


def test_transitions_give_the_diffusion_approximation():
    model = ed.Model.from_transitions(
        [
            (None, "A", lambda t, x, p: 4),
            ("A", "B", lambda t, x, p: x.A),
            ("B[1]", None, lambda t, x, p: 25),
        ],
        initial={"A": [9, 16], "B": [0, 1]},
    )
    drift, noise = model.coefficients()
    assert drift.tolist() == [-5, -12, 9, -9]
    assert noise.tolist() == [[2, 0, -3, 0, 0], [0, 2, 0, -4, 0], [0, 0, 3, 0, 0], [0, 0, 0, 4, -5]]


def test_noise_on_a_rate_has_sources_only_where_it_is_not_zero():
    leaving = ed.Transition({"A": -1}, lambda t, x, p: x.A, noise=[0, 0.5])
    model = ed.Model.from_transitions([leaving], initial={"A": [9, 16]})
    assert model.sources == ("A→death[0]", "A→death[1]", "A→death noise [1]")
    assert model.coefficients()[1].tolist() == [[-3, 0, 0], [0, -4, -8]]


def test_a_change_of_several_has_its_mean_and_variance():
    burst = ed.Transition({"I": -1, "V": 5}, lambda t, x, p: x.I)
    model = ed.Model.from_transitions([burst], initial={"I": 400, "V": 0}, t_end=1)
    drift, diffusion = model.coefficients()
    assert (drift.tolist(), diffusion.ravel().tolist()) == ([-400, 2000], [-20, 100])
    V = ed.simulate_jumps(model, paths=4000, seed=1, save_at=[1])["V"]
    law = stats.binom(400, 1 - np.exp(-1))
    assert abs(V.mean() / 5 - law.mean()) < 4 * law.std() / np.sqrt(4000)


def test_slices_make_an_erlang_chain():
    model = ed.Model.from_transitions(
        [
            ("E[:-1]", "E[1:]", lambda t, x, p: 0.8 * x.E[:-1]),
            ("E[-1]", "I", lambda t, x, p: 0.8 * x["E[-1]"]),
        ],
        initial={"E": [1000, 0, 0, 0], "I": 0},
    )
    run = ed.simulate(model.deterministic())
    assert run["I"][0] == pytest.approx(1000 * stats.gamma(4, scale=1.25).cdf(run.t), abs=1e-6)


def test_a_delay_is_refused_with_an_erlang_chain():
    with pytest.raises(ed.EpidriftError, match=r"(?s)Erlang chain.*'E\[:-1\]', 'E\[1:\]'"):
        ed.Model(lambda t, x, p: -x.I(t - 5), initial={"I": 1})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"I": 0.5}, "whole numbers"),
        ({}, "whole numbers"),
        ({"J": 1}, "Unknown state 'J'"),
        ({"E[3]": 1}, "Unknown state"),
        ({"E": -1, "E[1:]": 1}, "have shapes"),
    ],
)
def test_a_bad_transition_is_refused(changes, message):
    with pytest.raises(ed.EpidriftError, match=message):
        ed.Model.from_transitions(
            [ed.Transition(changes, lambda t, x, p: 1)], initial={"I": 1, "E": [0, 0, 0]}
        )


@pytest.mark.parametrize(
    ("transition", "message"),
    [
        (("S", "I"), "from, to, rate"),
        (("S", "J", abs), "Unknown state"),
        (("S", "I", 0.5), "function"),
        (("S", "I", lambda t, x, p: [1, 2]), "shape"),
    ],
)
def test_a_bad_short_form_is_refused(transition, message):
    with pytest.raises(ed.EpidriftError, match=message):
        ed.Model.from_transitions([transition], initial={"S": 0.6, "I": 0.4})


def test_a_chain_may_have_one_stage():
    model = ed.Model.from_transitions(
        [("E[:-1]", "E[1:]", lambda t, x, p: x.E[:-1]), ("E[-1]", None, lambda t, x, p: x.E[-1])],
        initial={"E": [1000]},
        t_end=1,
    )
    assert ed.simulate(model.deterministic()).values[0, -1, 0] == pytest.approx(1000 / np.e)
