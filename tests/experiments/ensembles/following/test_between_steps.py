"""Peaks, passages and averages see what comes and goes between the steps and the saved times."""

import functools
import pickle

import numpy as np
import pytest
from noted import warns_of
from problems import assert_within
from scipy import stats

import epidrift as ed
from epidrift.engine.noise import Noise, SplitNoise, merge
from epidrift.experiments.ensembles.results.between import saved_times_miss_it
from epidrift.experiments.ensembles.results.questions import series_levels_off

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")

BROWNIAN = ed.Model(lambda t, x, p: 0, lambda t, x, p: 1, initial={"X": 0}, t_end=1)
UNCHECKED = {"seed": 1, "error": None}


@functools.cache
def gray(t_end=100):
    return ed.Model(
        lambda t, x, p: {"I": x.I * (0.5 * (100 - x.I) - 45)},
        lambda t, x, p: {"W": {"I": 0.01 * x.I * (100 - x.I)}},
        initial={"I": 10},
        t_end=t_end,
    )


@functools.cache
def sis():
    infection, recovery = (lambda t, x, p: 2 * x.S * x.I / 100), (lambda t, x, p: x.I)
    return ed.Model.from_transitions(
        [("S", "I", infection), ("I", "S", recovery)],
        initial={"S": 50, "I": 50},
        outputs={"share": lambda t, x, p: x.I / 100},
        t_end=30,
    )


def growth(*events, **options):
    return ed.Model(lambda t, x, p: 0.2 * x.I, initial={"I": 1}, events=events, t_end=30, **options)


# ---- The bridge


def test_split_noise_is_white_and_merges_into_its_own():
    coarse, areas, paths = Noise(1, 2, [(0, 1)]), ["space-time", "levy"], range(20_000)
    fine = SplitNoise.of(coarse, 4).draw(range(8), paths, areas)
    for own, merged in zip(
        coarse.draw(range(2), paths, areas)[:2], merge(fine, 4, [(0, 1)]), strict=False
    ):
        assert merged == pytest.approx(own)
    white = np.vstack([fine.W[:, 0], 12**0.5 * fine.H[:, 0], 2 * fine.A[:, 0]])
    assert_within(np.cov(white), np.eye(24), (4 / 20_000) ** 0.5)  # An area's kurtosis is under 5.
    later = SplitNoise.of(coarse, 4).draw(range(3, 6), paths[5:9], areas)
    assert pytest.approx(fine.W[3:6, :, 5:9]) == later.W


def test_one_step_of_brownian_motion_has_the_exact_peak_and_passages():
    run = ed.simulate(BROWNIAN, dt=1, paths=20_000, **UNCHECKED)
    assert stats.kstest(run.peak_size("X").values, stats.halfnorm.cdf).pvalue > 1e-4
    for level in {"above": 0.7}, {"below": -0.7}:
        found = run.first_passage("X", **level).probability
        assert_within(found.estimate, 2 * stats.norm.cdf(-0.7), found.se)
    reached = np.isfinite(run.first_passage("X", above=0.7).values)
    assert np.array_equal(reached, run.peak_size("X").values >= 0.7)


def test_the_error_of_a_passage_is_of_first_order():
    """The steps' own values would leave an error of order 1/2."""
    model = ed.Model(lambda t, x, p: -2 * x.X, lambda t, x, p: 1, initial={"X": 0}, t_end=2)
    truth = ed.first_passage(model, "X", above=0.8).cdf(2)
    options = {"above": {"X": 0.8}, "paths": 400_000, "save_at": [2], **UNCHECKED}
    long, short = (
        ed.summarize(model, dt=dt, **options).first_passage("X", above=0.8).probability
        for dt in (0.05, 0.0125)
    )
    assert long.estimate - truth > 20 * long.se
    order = np.log((long.estimate - truth) / (short.estimate - truth)) / np.log(4)
    assert_within(order, 1, short.se / (short.estimate - truth))


def test_sums_and_outputs_have_their_own_variance():
    """A − B has the variance 2 (1 − 0.8) t, and A + B has 2 (1 + 0.8) t."""
    model = ed.Model(
        lambda t, x, p: [0, 0],
        lambda t, x, p: {"U": {"A": 1}, "V": {"B": 1}},
        initial={"A": 0, "B": 0},
        correlation=0.8,
        outputs={"gap": lambda t, x, p: x.A - x.B, "capped": lambda t, x, p: np.minimum(x.A, 0.3)},
        t_end=1,
    )
    run = ed.simulate(model, dt=0.5, paths=10_000, **UNCHECKED)
    for name, variance in ("gap", 0.4), (["A", "B"], 3.6):
        peak = run.peak_size(name)
        assert_within(peak.mean, (2 * variance / np.pi) ** 0.5, peak.mean_se)
    assert run.peak_size("capped").values.max() == 0.3


def test_a_bridge_does_not_cross_a_zero_at_which_the_noise_vanishes():
    """ln X is a Brownian motion with drift −2, and reaches −6 as the reflection principle says."""
    gbm = ed.catalog["gbm"].with_parameters(mu=0, sigma=2).in_logs()
    run = ed.simulate(gbm, t_end=1, dt=0.25, paths=20_000, **UNCHECKED)
    found = run.extinction_probability("X", below=np.exp(-6))
    truth = stats.norm.cdf(-2) + np.exp(6) * stats.norm.cdf(-4)
    assert_within(found.estimate, truth, found.se)
    assert run.extinction_probability("X").count == 0


def test_a_logarithm_near_its_pole_invents_no_peak():
    model = ed.Model(
        lambda t, x, p: 0.5 - x.I,
        lambda t, x, p: np.sqrt(x.I),
        initial={"I": 1},
        nonnegative=True,
        outputs={"ln": lambda t, x, p: np.log(x.I + 1e-9)},
        t_end=5,
    )
    run = ed.simulate(model, paths=500, **UNCHECKED)
    assert run.peak_size("ln").values == pytest.approx(np.log(run.peak_size("I").values), abs=0.05)


def test_a_paths_answer_depends_on_neither_the_others_nor_the_saved_times():
    options = {"dt": 0.01, "solver": "compiled:euler", **UNCHECKED}
    few = ed.simulate(gray(20), paths=3, save_at=[20], **options)
    many = ed.simulate(gray(20), paths=1500, **options)
    assert np.array_equal(few.peak_size("I").values, many.peak_size("I").values[:3])
    assert (many.peak_size("I").values >= many["I"].max(axis=1)).all()
    parted = ed.simulate(gray(8), paths=1500, **options).resume(t_end=20)
    for ask in ("peak_size", "peak_time", "time_average"):
        assert getattr(parted, ask)("I").values == pytest.approx(getattr(many, ask)("I").values)
    assert pickle.loads(pickle.dumps(few)).peak_size("I").mean == few.peak_size("I").mean


@pytest.mark.parametrize("verb", [ed.simulate, functools.partial(ed.summarize, above={"I": 18})])
def test_grays_passage_and_peak(verb):
    """The mean passage is by quadrature of the scale and speed densities."""
    run = verb(gray(), seed=2)
    passage = run.first_passage("I", above=18)
    assert abs(passage.mean - 6.486) < 0.02 * 6.486 + 4 * passage.mean_se
    assert run.peak_size("I").mean > 22.4 - 4 * run.peak_size("I").mean_se


# ---- Whole individuals


@pytest.mark.parametrize(
    "verb",
    [
        functools.partial(ed.simulate, solver="jumps:exact", save_at=30),
        functools.partial(ed.summarize, solver="jumps:exact", below={"I": 35}),
        functools.partial(ed.simulate_jumps, save_at=30),
    ],
)
def test_exact_jumps_note_every_crossing(verb):
    run, truth = verb(sis(), paths=4000, seed=1), ed.first_passage(sis(), "I", below=35)
    found = run.first_passage("I", below=35)
    assert_within(found.probability.estimate, truth.cdf(30), found.probability.se)
    assert found.step_error == 0


def test_exact_peaks_and_averages_do_not_depend_on_the_looks():
    rare, often = (
        ed.simulate(sis(), solver="jumps:exact", dt=dt, t_end=2, paths=20, **UNCHECKED)
        for dt in (2, 2e-6)
    )
    assert rare.peak_size("I").values == pytest.approx(100 * often.peak_size("share").values)
    seen = 100 * often.time_average("share", start=0.5).values
    assert rare.time_average("I", start=0.5).values == pytest.approx(seen, rel=1e-5)
    assert rare.peak_time("I").values == pytest.approx(often.peak_time("share").values, abs=3e-6)
    assert set(rare.peak_size(["S", "I"]).values) == {100}


def test_multinomial_steps_have_a_bridge_of_whole_numbers():
    """Arrivals and departures at a rate of 400 make a walk, whose peak the reflection gives."""
    moves = [(None, "X", lambda t, x, p: 400), ("X", None, lambda t, x, p: 400)]
    moves.append((None, "C", lambda t, x, p: 100))
    walk = ed.Model.from_transitions(moves, initial={"X": 10**6, "C": 0}, t_end=1)
    run = ed.simulate(walk, solver="jumps:multinomial", dt=0.1, paths=10_000, **UNCHECKED)
    levels, end = np.arange(1, 200), stats.skellam(400, 400)
    peak = run.peak_size("X")
    assert_within(peak.mean - 10**6, (2 * end.sf(levels) + end.pmf(levels)).sum(), peak.mean_se)
    assert not (peak.values % 1).any()
    assert np.array_equal(run.peak_size("C").values, run["C"][:, -1])


# ---- Events and saved times


@pytest.mark.parametrize("solver", ["auto", "reference:euler", "jumps:exact", "jumps:multinomial"])
def test_the_state_just_before_an_event_is_reached(solver):
    def model(move, new, when):
        event = ed.Event(lambda t, x, p: {"I": new}, when=when)
        outputs = {"twice": lambda t, x, p: 2 * x.I}
        return ed.Model.from_transitions(
            [move], initial={"I": 10}, events=[event], outputs=outputs, t_end=40
        )

    options = {"solver": solver, "paths": 50, "save_at": 10, **UNCHECKED}
    births = model((None, "I", lambda t, x, p: 0.3 * x.I), 10, lambda t, x, p: x.I >= 50)
    run = ed.simulate(births, **options)
    assert run.first_passage("I", above=50).censored == 0
    assert run.first_passage("twice", above=100).censored == 0
    deaths = model(("I", None, lambda t, x, p: x.I), 5, lambda t, x, p: x.I <= 0)
    assert ed.summarize(deaths, below={"I": 0}, **options).extinction_probability("I").estimate == 1


@pytest.mark.parametrize("solver", ["compiled:euler", "reference:euler"])
def test_so_is_the_state_between_two_events_of_one_step(solver):
    lift = ed.Event(lambda t, x, p: {"I": x.I + 1000}, at=10)
    reset = ed.Event(lambda t, x, p: {"I": 1}, when=lambda t, x, p: x.I > 900)
    run = ed.simulate(growth(lift, reset).in_logs(), solver=solver, error=None)
    assert run.peak_size("I").mean == pytest.approx(1000 + np.exp(2))


def test_growth_that_one_pulse_cuts():
    run = ed.simulate(growth(ed.Event(lambda t, x, p: {"I": 0.01 * x.I}, at=20.9)), save_at=1)
    assert run.peak_size("I").mean == pytest.approx(np.exp(0.2 * 20.9))
    assert run.first_passage("I", above=60).mean == pytest.approx(np.log(60) / 0.2, rel=1e-5)


def test_a_peak_at_a_lockdown():
    def drift(t, x, p):
        return np.where(t < 20, 0.2, -0.22) * x.I

    model = ed.Model(drift, lambda t, x, p: 1e-3 * x.I, initial={"I": 2000}, t_end=73)
    peak = ed.simulate(model, save_at=0.73, paths=20, seed=1).peak_size("I")
    assert peak.mean == pytest.approx(2000 * np.exp(4), rel=0.01)


def test_a_lockdown_between_two_saved_times_counts_in_an_average(tmp_path):
    events = [ed.Event(lambda t, x, p, on=on: {"I": on}, at=at) for on, at in ((1, 8), (0, 12))]
    run = ed.simulate(
        ed.Model(lambda t, x, p: 0, initial={"I": 0}, events=events, t_end=100), save_at=7
    )
    assert run.time_average("I").mean == pytest.approx(0.04)
    with warns_of(saved_times_miss_it, by="any amount, since events come between them"):
        ed.load(run.save(tmp_path / "run.nc")).time_average("I")


def test_an_early_last_save_limits_the_final_size_alone_and_is_stated():
    run = ed.simulate(growth(), save_at=[0, 2, 4], t_end=10)
    assert run.final_size("I").question == "I, final size at t = 4"
    assert run.final_size("I").mean == pytest.approx(np.exp(0.8))
    assert run.peak_size("I").mean == pytest.approx(np.exp(2))


def test_a_file_says_how_far_its_saved_times_may_be_off(tmp_path):
    run = ed.simulate(BROWNIAN, dt=0.01, paths=2000, **UNCHECKED)
    loaded = ed.load(run.save(tmp_path / "run.nc"))
    assert repr(loaded) == repr(run)
    for ask in (lambda r: r.peak_size("X"), lambda r: r.first_passage("X", above=1).probability):
        with warns_of(saved_times_miss_it):
            found = ask(loaded)
        value = "mean" if hasattr(found, "mean") else "estimate"
        missed = 1 - getattr(found, value) / getattr(ask(run), value)
        assert missed < found.step_error < 4 * missed
    assert loaded.final_size("X").step_error is None

    smooth = ed.load(ed.simulate(growth()).save(tmp_path / "smooth.nc"))
    assert smooth.peak_size("I").step_error < 0.001
    assert smooth.time_average("I").mean == pytest.approx((np.exp(6) - 1) / 6, rel=1e-4)


def test_paths_that_the_user_has_changed_are_not_followed_again():
    run = ed.simulate(growth())
    run.values /= 10
    assert run.peak_size("I").mean == pytest.approx(np.exp(6) / 10)


def test_a_censored_mean_is_named_as_a_bound():
    run = ed.simulate(sis(), solver="jumps:exact", paths=200, seed=1)
    assert "mean at least" in repr(run.first_passage("I", below=35))
    assert "at least" not in repr(run.first_passage("I", below=49))


def test_an_output_in_a_file_has_no_bound(tmp_path):
    excess = {"excess": lambda t, x, p: np.maximum(x.I - 1.5, 0)}
    model = ed.Model(lambda t, x, p: (1 - t) * x.I, initial={"I": 1}, outputs=excess, t_end=8)
    loaded = ed.load(ed.simulate(model, save_at=2).save(tmp_path / "run.nc"))
    with warns_of(saved_times_miss_it):
        assert loaded.peak_size("excess").step_error is None


def test_an_output_of_exact_jumps_is_looked_at_until_it_settles():
    run = ed.simulate(sis(), solver="jumps:exact", paths=2000, seed=1)
    noted = run.first_passage("I", below=35).probability
    seen = run.extinction_probability("share", below=0.35)
    assert abs(seen.estimate - noted.estimate) <= 0.02 * noted.estimate + 2 * noted.se


def test_the_average_of_increases_weighs_each_period_alike():
    increases = ed.simulate(growth(), save_at=5).increase("I", over=10)
    assert increases.time_average("I").mean == pytest.approx((np.exp(6) - 1) / 3)
    assert increases.time_average("I", start=30).mean == pytest.approx(np.exp(6) - np.exp(4))


def test_the_peak_time_of_a_series_that_levels_off_is_warned_of():
    logistic = ed.Model(lambda t, x, p: x.I * (1 - x.I), initial={"I": 0.01}, t_end=500)
    with warns_of(series_levels_off):
        ed.simulate(logistic).peak_time("I")
    cut = ed.Event(lambda t, x, p: {"I": 0}, at=400)
    with warns_of(series_levels_off):
        ed.simulate(
            ed.Model(lambda t, x, p: 1 - x.I, initial={"I": 0}, events=cut, t_end=401)
        ).peak_time("I")
    assert ed.simulate(logistic, t_end=5).peak_time("I").mean == 5
