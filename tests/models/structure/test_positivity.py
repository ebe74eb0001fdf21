"""Which states are proved never to reach zero."""

import numpy as np
import pytest

import epidrift as ed


def positive(drift, noise=None, initial=None, **keywords):
    model = ed.Model(
        lambda t, x, p: {"S": 1 - x.S, "I": drift(t, x)},
        noise and (lambda t, x, p: {"W": {"I": noise(x)}}),
        initial=initial or {"S": 1, "I": 1},
        **keywords,
    )
    return "I" in model.in_logs().sde.labels_in_logs


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: x.I * (2 * (1 - x.I) - 1),
        lambda t, x: x.S * (1 - x.I) - x.I,
        lambda t, x: (1 + 0.5 * np.cos(t)) * x.S - x.I / (1 + x.I),
        lambda t, x: np.where(t < 5, 1, -3 * x.I),
        lambda t, x: x.S * x.I / (x.S + x.I) - x.I**2.5,
        lambda t, x: x.S * x.I**0.9 - np.maximum(x.I, 0),
        lambda t, x: -x.I * np.log(x.I),
    ],
)
def test_drifts_that_keep_a_state_above_zero(drift):
    assert positive(drift, lambda x: x.S * x.I * (1 - x.I))


@pytest.mark.parametrize(
    "drift",
    [
        lambda t, x: -0.1 - x.I,
        lambda t, x: -np.sqrt(x.I),
        lambda t, x: np.cos(t) - x.I,
        lambda t, x: 1 - x.S,
        lambda t, x: (
            -x.I / (x.S + x.I)
        ),  # Doses that are shared out empty both, if S has no inflow.
        lambda t, x: -x.I * x.I**-0.5,
    ],
)
def test_drifts_that_may_not(drift):
    assert not positive(drift)


def test_noise_a_start_and_an_event_can_each_bring_a_state_to_zero():
    def decay(t, x):
        return -x.I

    def after(change):
        return positive(decay, events=[ed.Event(lambda t, x, p: {"I": change(x)}, at=1)])

    assert not positive(decay, lambda x: np.sqrt(x.I))
    assert not positive(decay, lambda x: x.S)
    assert not positive(decay, initial={"S": 1, "I": 0})
    assert after(lambda x: x.I - 0.9 * x.I)
    assert after(lambda x: x.I + x.S)
    assert not after(lambda x: 0)
    assert not after(lambda x: x.I - 0.1)


def test_an_inflow_counts_only_from_a_state_that_has_a_sign():
    def model(noise):
        return ed.Model(
            lambda t, x, p: {"E": -x.E, "I": x.E - x.I},
            lambda t, x, p: {"W": {"E": noise(x)}},
            initial={"E": 0, "I": 1},
        )

    assert model(lambda x: x.E).sde.positive_states == (1,)
    assert model(lambda x: x.I).sde.positive_states == ()


def test_the_proof_follows_values_flags_and_matrices():
    travel = np.ones((6, 6)) - 6 * np.eye(6)
    model = ed.Model(
        lambda t, x, p: {"I": x.I @ travel + 1 - p.cut * x.closed, "closed": 0},
        initial={"I": np.ones(6), "closed": 0},
        parameters={"cut": 0.5},
        events=[ed.Event(lambda t, x, p: {"closed": 1 - x.closed}, rate=1)],
    ).in_logs()
    assert len(model.sde.positive_states) == 6
    assert not model.with_parameters(cut=2).sde.positive_states
    assert "Stepped in logs: none" in model.with_parameters(cut=2).describe()
