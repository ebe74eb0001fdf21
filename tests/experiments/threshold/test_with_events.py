"""Thresholds under pulses, jumps and switching, against closed forms."""

import math

import numpy as np
import pytest
from noted import note_of

import epidrift as ed
from epidrift.experiments.threshold import caveats, eventful
from epidrift.experiments.threshold.growth import invasion


def mean_susceptible(births, coverage, period):
    """The mean share on the pulsed orbit, from Shulgin, Stone and Agur (1998)."""
    grown = math.expm1(births * period)
    return 1 - coverage * grown / (births * period * (coverage + grown))


@pytest.mark.parametrize(("coverage", "period"), [(0.2, 1), (0.5, 2.1), (0.5, 1.9)])
def test_pulse_vaccination(coverage, period):
    model = ed.catalog["measles-pulse"].with_parameters(coverage=coverage, period=period)
    share = mean_susceptible(0.02, coverage, period)
    found = ed.threshold(model, infected="I", seed=1)
    assert found.r0 == pytest.approx(442 * share / 26.02, rel=1e-5)
    assert found.growth_rate == pytest.approx(442 * share - 26.02, abs=1e-4)
    assert found.verdict == ("persistence" if 442 * share > 26.02 else "extinction")
    assert note_of(found, caveats.r0_over_pulses) == {"period": pytest.approx(period)}


def test_pulses_in_a_population_that_grows_for_ever():
    """The susceptible share follows the same orbit, with the birth rate for the death rate."""

    def drift(t, x, p):
        N = x.S + x.I + x.R
        infection = 3 * x.S * x.I / N
        return [0.1 * N - infection - 0.09 * x.S, infection - 1.09 * x.I, x.I - 0.09 * x.R]

    pulse = ed.Event(lambda t, x, p: {"S": 0.7 * x.S, "R": x.R + 0.3 * x.S}, at=1, every=1)
    model = ed.Model(drift, initial={"S": 990, "I": 10, "R": 0}, events=[pulse], t_end=20)
    found = ed.threshold(model, infected="I", seed=1)
    assert found.r0 == pytest.approx(3 * mean_susceptible(0.1, 0.3, 1) / 1.09, rel=1e-5)


def test_jumps_and_switching_add_their_logarithms(tmp_path):
    found = ed.threshold(ed.catalog["sir-switching"], infected="I", seed=1)
    wanted = (2 * 0.2 + 0.8) / 3 - 0.3 - 0.1**2 / 2 + 0.1 * math.log(1.5)
    assert abs(found.growth_rate - wanted) < 4 * found.growth_rate_se < 0.01
    assert "Without the events, R0 = 0.66667" in found.report(tmp_path / "report.html").read_text()


def growing(*events, rate=lambda x: 0.1, **options):
    return ed.Model(
        lambda t, x, p: {"I": (0.3 + rate(x)) * x.I - 0.3 * x.I, "X": 0},
        initial={"I": 1, "X": 0},
        events=events,
        **options,
    )


def test_a_mean_that_grows_can_hide_paths_that_die():
    model = growing(ed.Event(lambda t, x, p: {"I": x.I / 10}, rate=0.08))
    found = ed.threshold(model, infected="I", seed=1)
    assert abs(found.growth_rate - (0.1 - 0.08 * math.log(10))) < 4 * found.growth_rate_se
    assert found.verdict == "extinction"


@pytest.mark.parametrize(
    ("events", "rate"),
    [
        ([ed.Event(lambda t, x, p: {"I": x.I / 4}, at=2003, every=10)], 0.1 - math.log(4) / 10),
        ([ed.Event(lambda t, x, p: {"X": 1}, at=7000)], -0.1),
        ([ed.Event(lambda t, x, p: {"X": 1}, when=lambda t, x, p: t > 2500)], -0.1),
        ([ed.Event(lambda t, x, p: {"X": 1}, when=lambda t, x, p: x.I > 0.5)], 0.1),
        ([ed.Event(lambda t, x, p: {"I": x.I + 5}, at=2003)], 0.1),
    ],
)
def test_culls_campaigns_lockdowns_and_a_seeding(events, rate):
    model = growing(*events, rate=lambda x: 0.1 - 0.2 * x.X, t_start=2000, t_end=2010)
    found = ed.threshold(model, infected="I", seed=1)
    assert found.growth_rate == pytest.approx(rate, abs=1e-5)
    assert found.verdict == ("persistence" if rate > 0 else "extinction")


def test_an_event_that_bears_on_nothing_changes_nothing():
    found = ed.threshold(growing(ed.Event(lambda t, x, p: {"X": x.I}, rate=1)), infected="I")
    assert (found.growth_rate, found.growth_rate_se) == (pytest.approx(0.1), 0)


CHOICE = [
    ed.Event(lambda t, x, p, to=to: {"X": to}, rate=lambda t, x, p: x.X == 0) for to in (-1, 1)
]


@pytest.mark.parametrize(
    ("events", "kind", "values"),
    [
        (
            [ed.Event(lambda t, x, p: {"I": x.I + 3}, rate=0.1)],
            eventful.imported_by_events,
            {"events": ["events[0]"]},
        ),
        (
            [ed.Event(lambda t, x, p: {"I": x.I + 3}, rate=lambda t, x, p: x.I)],
            eventful.event_is_a_transition,
            {"event": "events[0]"},
        ),
        (
            [ed.Event(lambda t, x, p: {"I": np.maximum(x.I - 3, 0)}, at=1, every=1)],
            invasion.infection_ended,
            {},
        ),
        ([ed.Event(lambda t, x, p: {"X": 1 - x.X}, rate=1e-8)], invasion.settles_too_slowly, {}),
        (
            [ed.Event(lambda t, x, p: {"X": x.X + 0.1}, when=lambda t, x, p: x.X < 1)],
            invasion.condition_stuck,
            {"event": "events[0]"},
        ),
        (CHOICE, invasion.chance_decides, {}),
    ],
)
def test_what_has_no_growth_rate_is_inconclusive(events, kind, values, monkeypatch):
    monkeypatch.setattr(invasion, "_MOST_STEPS", 2**13)  # so that it gives up sooner
    found = ed.threshold(
        growing(*events, rate=lambda x: 0.1 - 0.2 * x.X), infected="I", seed=1, paths=32
    )
    assert found.verdict == "inconclusive"
    assert note_of(found, kind) == values
    assert str(found._notes[0]) in found._page().verdict


def test_a_regime_can_index_its_rates():
    switch = ed.Event(lambda t, x, p: {"z": 1 - x.z}, rate=lambda t, x, p: np.where(x.z, 0.3, 0.1))
    model = ed.Model(
        lambda t, x, p: [p.beta[x.z.astype(int)] * x.I * (1 - x.I) - 0.2 * x.I, 0],
        initial={"I": 0.01, "z": 0},
        parameters={"beta": [0.1, 0.6]},
        events=[switch],
        t_end=100,
    )
    found = ed.threshold(model, infected="I", seed=1)
    assert abs(found.growth_rate - 0.025) < 4 * found.growth_rate_se
    assert found.r0 == pytest.approx(0.5)


def test_under_demographic_noise_the_plot_lasts_until_the_events_show():
    model = ed.catalog["measles-pulse"]
    assert ed.threshold(model, infected="I", seed=1).plot().get_xlim() == (0, model.t_end)
