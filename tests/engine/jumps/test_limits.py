"""Where the solvers of whole individuals, and their comparison, say no."""

import warnings

import numpy as np
import pandas as pd
import pytest
from noted import warns_of

import epidrift as ed
from epidrift.experiments.fitting.filtering.start_checks import starts_are_rounded
from epidrift.experiments.validation.convergence.experiment import no_brownian_motion

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")
DEATH = ("X", None, lambda t, x, p: x.X)


def declared(*transitions, **options):
    options = {"initial": {"X": 40}, "t_end": 1} | options
    return ed.Model.from_transitions(list(transitions or [DEATH]), **options)


def exact(model, **options):
    return ed.simulate(model, solver="jumps:exact", paths=2, seed=1, **options)


def test_a_rate_that_no_box_can_bound_stops_the_run():
    with pytest.raises(ed.EpidriftError, match="a rate has no bound"):
        exact(declared((None, "X", lambda t, x, p: 1 / np.where(t - t % 7 == 0, 1, 0))))


def test_events_that_overdraw_or_never_end_stop_exact_jumps():
    with pytest.raises(ed.EpidriftError, match=r"t = 0\.5, .* 'X' negative"):
        exact(declared(events=[ed.Event(lambda t, x, p: {"X": x.X - 50}, at=0.5)]))
    flips = [
        ed.Event(lambda t, x, p: {"on": 1}, when=lambda t, x, p: (x.on < 1) & (x.X < 35)),
        ed.Event(lambda t, x, p: {"on": 0}, when=lambda t, x, p: x.on > 0),
    ]
    with pytest.raises(ed.EpidriftError, match="fires without end"):
        exact(declared(initial={"X": 40, "on": 0}, events=flips))


def test_too_many_links_are_refused(monkeypatch):
    monkeypatch.setattr("epidrift.engine.jumps.tape.MOST_LINKS", 2)
    with pytest.raises(ed.EpidriftError, match="depend on the states in over 2 ways"):
        exact(declared(("X", None, lambda t, x, p: 0.123 * x.X / (1 + x.X))))


def test_force_lifts_the_limit_on_jumps(monkeypatch):
    monkeypatch.setattr("epidrift.experiments.individuals.MOST_JUMPS", 10)
    with pytest.raises(ed.EpidriftError, match="force=True runs it"):
        exact(declared())
    assert (exact(declared(), force=True)["X"][:, -1] < 40).all()


def test_many_transitions_do_not_escape_that_limit():
    with pytest.raises(ed.EpidriftError, match="the limit is"):
        exact(declared(initial={"X": np.full(100, 1e10)}))


def test_multinomial_steps_refuse_a_state_that_may_go_negative():
    with pytest.raises(ed.EpidriftError, match="lets go below zero"):
        ed.simulate(declared(nonnegative=False), solver="jumps:multinomial")


def test_convergence_leaves_them_out_with_a_warning():
    with warns_of(no_brownian_motion, solvers=["jumps:exact"]):
        found = ed.convergence(
            declared(), solvers=["reference:euler", "jumps:exact"], paths=64, seed=1
        )
    assert list(found.orders.index) == ["reference:euler"]


def test_a_start_that_is_estimated_is_said_to_be_rounded():
    data, observe = pd.DataFrame({"seen": [15, 5, 2]}, [1, 2, 3]), {"seen": ed.observe.Poisson("X")}
    options = {"solver": "jumps:exact", "particles": 100, "starts": 1, "seed": 1}
    with warns_of(starts_are_rounded, starts=["X(0)"]):
        ed.fit(declared(), data, observe, estimate={"X": (10, 99)}, **options)


def compared(model, **options):
    with warnings.catch_warnings(action="ignore"):
        return ed.compare_jumps(model, paths=2000, seed=1, error=None, save_at=[1], **options)


def test_long_multinomial_steps_do_not_hold():
    """Two steps of births give 2.25 times the start, where e is right."""
    found = compared(declared((None, "X", lambda t, x, p: x.X)), dt=0.5)
    assert found.methods.loc["jumps:multinomial", "verdict"] == "does not hold"
    assert found.cheapest == "jumps:exact"


def test_with_noise_and_long_steps_no_method_is_named():
    found = compared(declared(ed.Transition({"X": 1}, lambda t, x, p: x.X, noise=0.1)), dt=0.5)
    assert list(found.methods["verdict"]) == ["refused", "does not hold", "does not hold"]
    assert found.cheapest is None and "No method is shown" in repr(found)


def test_pairs_are_compared_without_multinomial_steps_and_noisy_pairs_not_at_all():
    def pairs(**noise):
        return declared(ed.Transition({"X": -2}, lambda t, x, p: x.X / 2, **noise))

    assert compared(pairs(), dt=0.1).methods.loc["jumps:multinomial", "verdict"] == "refused"
    with pytest.raises(ed.EpidriftError, match="no jump process to compare with"):
        compared(pairs(noise=0.1))
