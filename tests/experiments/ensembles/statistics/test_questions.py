import tracemalloc

import numpy as np
import pytest
from problems import assert_within
from scipy import stats

import epidrift as ed

BROWNIAN = ed.Model(lambda t, x, p: 0, lambda t, x, p: 1, initial={"X": 0}, t_end=1)
BRIEFLY = {"save_at": [1], "seed": 1, "error": None, "workers": 1}


@pytest.fixture(scope="module", params=[ed.simulate, ed.summarize])
def brownian(request):
    levels = {"below": {"X": -1}} if request.param is ed.summarize else {}
    return request.param(BROWNIAN, paths=10_000, seed=1, **levels)


def test_peak_time_average_and_final_size_of_brownian_motion(brownian):
    for answer, mean, sd in [
        (brownian.peak_size("X"), (2 / np.pi) ** 0.5, (1 - 2 / np.pi) ** 0.5),
        (brownian.peak_time("X"), 0.5, 8**-0.5),
        (brownian.time_average("X"), 0, 3**-0.5),
        (brownian.final_size("X"), 0, 1),
    ]:
        assert_within(answer.mean, mean, answer.mean_se)
        assert_within(answer.sd, sd, sd / 10_000**0.5)


def test_first_passage_follows_the_reflection_principle(brownian):
    passage = brownian.first_passage("X", below=-1)
    assert passage.paths + passage.censored == 10_000
    assert "censored" in str(passage)
    chance = brownian.extinction_probability("X", below=-1)
    assert_within(chance.estimate, 2 * stats.norm.cdf(-1), chance.se)
    assert chance.interval == pytest.approx(
        stats.binomtest(chance.count, 10_000).proportion_ci(method="wilson")
    )


def test_the_discrepancy_is_the_mean_distance_from_the_ode(brownian):
    row = brownian.discrepancy().loc["X"]
    assert_within(row["discrepancy"], (2 / np.pi) ** 0.5, row["discrepancy_se"])


def test_a_level_never_reached_leaves_every_path_censored():
    passage = ed.simulate(BROWNIAN, paths=50, seed=2).first_passage("X", above=99)
    assert (passage.paths, passage.censored, passage.probability.interval[0]) == (0, 50, 0)
    assert np.isnan(passage.mean)


def test_densities():
    model = ed.Model(
        lambda t, x, p: [0, 0], lambda t, x, p: [[1, 0], [0, 3]], initial={"A": 0, "B": 0}
    )
    run = ed.simulate(model, t_end=2, dt=1, paths=50_000, seed=3)
    for found, scales in ((run.density("B", at=1), [3]), (run.density("A", "B", at=1), [1, 3])):
        parts = [
            np.diff(stats.norm.cdf(edges, 0, s)) / np.diff(edges)
            for edges, s in zip(found.edges, scales, strict=True)
        ]
        expected = parts[0] if len(parts) == 1 else np.outer(*parts)
        common = expected > 0.05 * expected.max()
        assert_within(found.density[common], expected[common], found.density_se[common], errors=4.5)
        assert found.plot().has_data()


@pytest.mark.parametrize(
    ("name", "state"), [("sir-demographic", "I"), ("two patches", "I"), ("sir-saturated-exp", "R")]
)
@pytest.mark.filterwarnings("ignore::epidrift.SimulationWarning")
def test_streaming_gives_what_the_paths_give(name, state, two_patches):
    model = two_patches if name == "two patches" else ed.catalog[name]
    options = {"dt": model.t_end / 200, "paths": 6000, "seed": 4, "solver": "compiled:euler"}
    kept, streamed = (
        ed.simulate(model, **options),
        ed.summarize(model, below={state: 1}, quantiles=[0.25], **options),
    )
    assert streamed.diagnostics == kept.diagnostics
    exact = kept.summary(at=streamed.t)
    for column in ("mean", "sd", "paths", "left_out"):
        assert np.allclose(
            streamed.table[column], exact[column], rtol=1e-9, atol=1e-9, equal_nan=True
        )
    for question in ("peak_size", "peak_time", "time_average", "final_size"):
        assert getattr(streamed, question)(state).mean == pytest.approx(
            getattr(kept, question)(state).mean
        )
    assert (
        streamed.first_passage(state, below=1).censored
        == kept.first_passage(state, below=1).censored
    )
    assert np.allclose(
        streamed.discrepancy()["discrepancy"], kept.discrepancy()["discrepancy"], rtol=1e-6
    )

    samples = kept.values[:, ::2].reshape(6000, -1)
    count, reach = streamed.table["paths"], streamed.table["rank_error"] + 1e-12
    assert reach.max() < 0.01
    quartile = streamed.table["q25"].to_numpy()
    assert ((samples < quartile).sum(axis=0) / count <= 0.25 + reach).all()
    assert ((samples <= quartile).sum(axis=0) / count >= 0.25 - reach).all()


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda run: run.peak_size("x"), "Did you mean 'X'"),
        (lambda run: run.first_passage("X"), "Give one level"),
        (lambda run: run.density("X", at=0.33), "nearest is 0.3"),
        (lambda run: run.summary(quantiles=[95]), "between 0 and 1"),
        (lambda run: run.time_average("X", start=1), "leaves no time"),
        (lambda run: ed.summarize(BROWNIAN, paths=5).first_passage("X", above=1), "not followed"),
        (lambda run: ed.summarize(BROWNIAN, below=1), "must map states"),
    ],
)
def test_bad_questions(ask, message):
    with pytest.raises(ed.EpidriftError, match=message):
        ask(ed.simulate(BROWNIAN, dt=0.1, paths=5))


@pytest.mark.parametrize(
    "run",
    [
        lambda size: ed.summarize(BROWNIAN, dt=0.05, paths=20_000 * size, **BRIEFLY),
        lambda size: ed.simulate(BROWNIAN, dt=0.001 / size, paths=512, **BRIEFLY),
    ],
)
def test_memory_follows_what_is_kept(run):
    def peak_megabytes(size):
        tracemalloc.start()  # It sees NumPy's arrays.
        try:
            run(size)
            return tracemalloc.get_traced_memory()[1] / 1e6
        finally:
            tracemalloc.stop()

    run(1)  # It compiles.
    # The noise alone would take over 150 MB, and one number for each of the paths 9.6.
    assert peak_megabytes(60) - peak_megabytes(3) < 5


def test_an_average_starts_between_saved_times():
    run = ed.simulate(ed.Model(lambda t, x, p: 1, initial={"X": 0}, t_end=28), save_at=7)
    assert [run.time_average("X", start=s).mean for s in (10, 14, 27)] == pytest.approx(
        [19, 21, 27.5]
    )
