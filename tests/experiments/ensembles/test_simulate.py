import numpy as np
import pandas as pd
import pytest
from noted import note_of, warns_of
from problems import assert_within

import epidrift as ed
from epidrift.experiments import diagnostics, settings

SIR = ed.catalog["sir-vital"]


def test_the_ensemble_and_its_views():
    run = ed.simulate(SIR, t_end=2, dt=0.5, paths=3, seed=1)
    assert (run.values.shape, run.states, run["I"].shape) == ((3, 5, 3), ("S", "I", "R"), (3, 5))
    assert run.values[:, 0].tolist() == [[0.8, 0.19, 0.01]] * 3
    assert run.to_frame().set_index(["path", "t"]).loc[(2, 1.5), "I"] == run["I"][2, 3]
    assert run.to_xarray().sel(path=2, t=1.5, state="I") == run["I"][2, 3]
    assert ed.simulate(ed.catalog["seir-age"], paths=2, save_at=[1], solver="reference:euler")[
        "I"
    ].shape == (2, 1, 4)


def test_one_path_of_one_step_keeps_every_axis():
    run = ed.simulate(SIR, t_end=1, dt=5, paths=1)
    assert run.values.shape == (1, 2, 3)
    assert run.summary()["mean_se"].isna().all()
    assert "1 path to" in str(run)


@pytest.mark.parametrize("solver", ["compiled:milstein", "reference:heun"])
def test_a_path_is_the_same_whatever_runs_beside_it(solver):
    options = {"seed": 2, "dt": 0.1, "solver": solver}
    many = ed.simulate(SIR, paths=9000, workers=3, **options).values
    assert np.array_equal(ed.simulate(SIR, paths=9000, workers=1, **options).values, many)
    assert np.array_equal(
        ed.simulate(SIR, paths=8, save_at=[3, 10], **options).values, many[:8, [30, 100]]
    )


def test_a_fresh_seed_is_recorded():
    first, second = (ed.simulate(SIR, paths=2) for _ in range(2))
    assert first.seed != second.seed
    assert np.array_equal(ed.simulate(SIR, paths=2, seed=first.seed).values, first.values)


def test_save_times_are_met_exactly_and_never_interpolated():
    assert ed.simulate(SIR, t_end=1, paths=1, save_at=0.3).t == pytest.approx([0, 0.3, 0.6, 0.9, 1])
    assert len(ed.simulate(SIR, dt=0.001, paths=1).t) == 1001
    assert ed.simulate(SIR, paths=1, save_at=[0]).values.tolist() == [[[0.8, 0.19, 0.01]]]
    run = ed.simulate(SIR, t_end=1, dt=0.1, paths=1, save_at=[0.25])
    assert (run.t.tolist(), run.dt) == ([0.25], 1 / 12)
    assert note_of(run, settings.step_shortened) == {
        "asked": 0.1,
        "taken": 1 / 12,
        "for_saves": True,
    }
    assert run.diagnostics["notes"][0].startswith("The step was shortened from 0.1 to 0.0833333")


def test_the_summary_matches_the_closed_form_within_its_own_errors():
    from scipy.stats import norm

    (row,) = (
        ed.simulate(ed.catalog["ou"], t_end=1, paths=20_000, seed=3, save_at=[1])
        .summary()
        .itertuples()
    )
    mean, sd = np.exp(-1), (0.125 * (1 - np.exp(-2))) ** 0.5
    assert_within(
        [row.mean, row.sd, row.q95],
        [mean, sd, norm.ppf(0.95, mean, sd)],
        [row.mean_se, row.sd_se, row.q95_se],
    )
    assert [row.mean_se, row.sd_se] == pytest.approx([sd / 20_000**0.5, sd / 40_000**0.5], rel=0.05)
    assert row.median_se == pytest.approx(1.2533 * sd / 20_000**0.5, rel=4 / 141**0.5)


@pytest.mark.parametrize("solver", ["compiled:euler", "reference:euler"])
def test_the_state_is_not_clipped_between_steps(solver):
    model = ed.Model(
        lambda t, x, p: -x.X / 2, lambda t, x, p: 1, initial={"X": 1}, nonnegative=True
    )
    increments = np.array([[-3.0, 1.0, 2.0], [0, 0, 0]])[:, :, None]
    run = ed.simulate(model, t_end=3, increments=increments, solver=solver)
    assert run["X"][0].tolist() == [1, 0, 0, 0.5]
    assert note_of(run, diagnostics.crossed_zero) == {
        "states": ["X"],
        "share": 0.5,
        "deepest": 2.5,
        "largest_start": 1,
    }
    unsaved = ed.simulate(model, t_end=3, increments=increments, solver=solver, save_at=[3])
    assert (unsaved.diagnostics["crossed_zero"], unsaved.diagnostics["largest_overshoot"]) == (
        0.5,
        2.5,
    )


@pytest.mark.parametrize("solver", ["compiled:euler", "reference:euler", "sdeint:euler"])
def test_an_overflowing_path_is_nan_counted_and_left_out(solver):
    model = ed.Model(
        lambda t, x, p: [x.X**3, 1], lambda t, x, p: [[1], [0]], initial={"X": 0, "Y": 0}
    )
    increments = np.zeros((3, 20, 1))
    increments[0, 0] = 5
    with pytest.warns(ed.SimulationWarning) as caught:
        run = ed.simulate(model, t_end=20, increments=increments, solver=solver)
    assert len(caught) == 1
    overflow = note_of(caught[0].message, diagnostics.overflowed)
    assert (overflow["lost"], overflow["paths"]) == (1, 3)
    assert caught[0].filename == __file__
    assert np.isnan(run.values[0, 8:]).all()
    assert not np.isinf(run.values).any()
    assert run.summary(at=20)[["mean", "paths", "left_out"]].to_numpy().tolist() == [
        [0, 2, 1],
        [20, 2, 1],
    ]
    assert run.peak_size("Y").left_out == 1
    assert "overflowed" in str(run)
    assert "overflowed" in run.plot().get_title()


def test_the_diffusion_matches_the_published_check_values():
    run = ed.simulate(
        ed.catalog["sir-demographic"], t_end=20, dt=0.01, paths=20_000, seed=4, save_at=[20]
    )
    table, both = run.summary(), 1.5**0.5  # The check values have an error too, from 40,000 paths.
    assert_within(table["mean"], [448.8, 141.5, 409.8], both * table["mean_se"])
    assert_within(table["sd"], [113.0, 25.5, 103.6], both * table["sd_se"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"dt": dt}, "dt") for dt in (0, -1, np.nan, "0.1", 1e-12)),
        *(({"paths": paths}, "paths") for paths in (0, 2.5, True)),
        *(({"save_at": at}, "save_at") for at in ([11], [-1], [2, 1], [], [np.nan], 0, 11, "2")),
        ({"seed": -1}, "seed"),
        ({"t_end": np.inf}, "t_end"),
        ({"workers": 0}, "workers"),
        ({"executor": "dask"}, "executor"),
        ({"solver": "difrax:euler"}, "Did you mean 'diffrax:euler'"),
        ({"solver": len}, "Stepper"),
        ({"paths": 10**9}, "GB of memory.*summarize"),
        ({"increments": np.zeros((2, 5))}, r"\(paths, steps, sources\)"),
        ({"increments": np.zeros((2, 5, 1)), "paths": 3}, "increments has shape"),
        ({"increments": np.zeros((2, 5, 1)), "dt": 1}, "increments has 5 steps"),
        ({"increments": np.full((2, 5, 1), np.nan)}, "finite"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ed.EpidriftError, match=message):
        ed.simulate(SIR, **options)


def test_a_name_in_place_of_a_model_gets_the_remedy():
    with pytest.raises(ed.EpidriftError, match=r"ed.catalog\['gbm'\]"):
        ed.simulate("gbm")


def test_csv_holds_every_digit_and_no_formula(tmp_path):
    model = ed.Model(lambda t, x, p: -1 / 3, initial={"=1+1": 0})
    run = ed.simulate(model, dt=5)
    frame = pd.read_csv(run.save(tmp_path / "run.csv"), dtype=str).map(float)
    assert list(frame.columns) == ["path", "t", "'=1+1"]
    assert np.array_equal(frame.iloc[:, 2], run["=1+1"][0])


def test_a_path_thrown_far_below_zero_is_counted_and_warned_of():
    model = ed.Model(lambda t, x, p: 0, lambda t, x, p: 1, initial={"X": 1}, nonnegative=True)
    with warns_of(diagnostics.overflowed, lost=0, thrown=1, paths=2):
        run = ed.simulate(model, increments=[[[-1e6]], [[-2]]], solver="reference:euler")
    assert (run.diagnostics["thrown_far_below_zero"], run.diagnostics["overflowed"]) == (1, 0)
