import numpy as np
import pytest
from problems import assert_within
from scipy import stats

import epidrift as ed

SIR = ed.catalog["sir-demographic"]


def test_matches_the_published_moments():
    table = ed.simulate_jumps(SIR, t_end=20, paths=25_000, seed=1, save_at=[20]).summary()
    both = 1.25**0.5  # The check values have an error too, from 100,000 paths.
    assert_within(table["mean"], [447.1, 141.6, 411.4], both * table["mean_se"])
    assert_within(table["sd"], [111.2, 25.1, 102.3], both * table["sd_se"])


@pytest.mark.parametrize(("cases", "expected"), [(1, 0.504), (3, 0.128)])
def test_matches_the_published_chance_of_a_minor_outbreak(cases, expected):
    run = ed.simulate_jumps(
        SIR.with_initial(S=1000 - cases, I=cases), t_end=500, paths=10_000, seed=2, save_at=[500]
    )
    assert_within((run["R"] < 100).mean(), expected, (expected * (1 - expected) * 1.1e-4) ** 0.5)


def test_births_and_deaths_give_a_poisson_count():
    model = ed.Model.from_transitions(
        [(None, "N", lambda t, x, p: 3), ("N", None, lambda t, x, p: x.N)], initial={"N": 0}
    )
    counts = ed.simulate_jumps(model, t_end=1, paths=20_000, seed=3)["N"][:, -1]
    expected = stats.poisson.pmf(range(7), 3 * (1 - np.exp(-1)))
    assert_within(
        np.bincount(counts.astype(int))[:7] / 20_000, expected, (expected / 20_000) ** 0.5
    )


def test_a_path_longer_than_one_call_carries_on_and_does_not_depend_on_others():
    model = ed.Model.from_transitions([(None, "N", lambda t, x, p: 7e5)], initial={"N": 0}, t_end=1)
    few, more = (
        ed.simulate_jumps(model, paths=paths, seed=4, workers=paths)["N"] for paths in (2, 4)
    )
    assert np.array_equal(few, more[:2])
    assert_within(more[:, -1], 7e5, 7e5**0.5)


def test_the_diffusion_holds_among_a_thousand_and_not_among_twenty():
    options = {"dt": 0.05, "seed": 5, "error": None}
    assert ed.compare_jumps(SIR, paths=10_000, **options).verdict == "holds"
    assert ed.compare_jumps(SIR, paths=200, **options).verdict == "inconclusive"
    small = ed.compare_jumps(SIR.with_initial(S=4, I=1), paths=2000, **options)
    assert (small.verdict, small.passed) == ("does not hold", False)


def declared(rate):
    return ed.Model.from_transitions([("N", None, rate)], initial={"N": 2})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ed.catalog["gbm"], "from_transitions"),
        (SIR.with_initial(I=0.5), "whole number"),
        (SIR.with_initial(S=1e10, I=1e9), "events, and the limit"),
        (declared(lambda t, x, p: t * x.N), "depends on time"),
        (declared(lambda t, x, p: 5), "is 5 at N = 0"),
        (declared(lambda t, x, p: x.N - 1.5), "is -0.5 at N = 1"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ed.EpidriftError, match=message):
        ed.simulate_jumps(model, seed=6)
