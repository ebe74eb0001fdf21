"""Saving, loading, updating and going on after an interruption."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from experiments.fitting.known_answers import LEVEL, LINE, SERIES, SLOW, column, exact
from noted import warnings_noted, warns_of
from scipy import stats

import epidrift as ed
from epidrift.experiments.fitting.loading import likelihood_differs
from epidrift.experiments.fitting.observations.revising import series_added, values_blanked
from epidrift.experiments.fitting.searching.maximising import Maximiser
from epidrift.experiments.fitting.storage.checkpoints import Checkpoint

pytestmark = [
    pytest.mark.filterwarnings("error::epidrift.SimulationWarning"),
    pytest.mark.filterwarnings("ignore:dt=1 :epidrift.SimulationWarning"),
]
DAILY = {"y": ed.observe.Poisson("X", over=1)}
COUNTS, RATE = column([18, 22, 21, 19]), {"rate": (1, 99)}
TWO = pd.concat([COUNTS.assign(k="a/1"), COUNTS[:3].assign(k="ü")])
SHORT = {"priors": {"rate": stats.gamma(20)}, "chains": 2, "draws": 1000, "warmup": 100}
CALLS = {
    "fit": (ed.fit, {"data": COUNTS, "estimate": RATE}),
    "nothing": (ed.fit, {"data": column([5, 4]), "estimate": {}}),
    "periods": (
        ed.fit,
        {"data": COUNTS, "estimate": RATE, "changes_at": {"rate": 2}, "hold_out": 1},
    ),
    "panel": (ed.fit, {"data": TWO, "estimate": RATE, "by": "k"}),
    "sample": (ed.sample, {"data": COUNTS, **SHORT}),
    "sampled panel": (ed.sample, {"data": TWO, **SHORT, "by": "k"}),
}


def called(name, **options):
    verb, usual = CALLS[name]
    return verb(LINE, observe=DAILY, **{"seed": 1, **usual, **options})


@pytest.mark.parametrize("name", CALLS)
def test_a_file_gives_back_all_that_was_saved(name, tmp_path):
    found, path = called(name), tmp_path / "fit.nc"
    bare = ed.load(found.save(path))
    assert (str(bare), bare._closing) == (str(found), found._closing)
    assert bare._card.section() == found._card.section()
    for table in ("table", "draws", "predictions", "health", "observations"):
        pd.testing.assert_frame_equal(
            getattr(bare, table),
            getattr(found, table),
            check_index_type=False,
            check_dtype=len(found.table) > 0,
        )
    assert str(pickle.loads(pickle.dumps(found))) == str(found)
    with pytest.raises(ed.EpidriftError, match="forecast needs the model"):
        bare.forecast(1)
    whole = ed.load(path, model=LINE, observe=DAILY)
    assert whole.forecast(1, paths=100).table.equals(found.forecast(1, paths=100).table)
    rows = CALLS[name][1]["data"][:1].set_axis([5])
    assert whole.update(rows).table.equals(found.update(rows).table)


def model_of(drift=lambda t, x, p: p.rate * np.where(t < 9, 1, p.cut), at=20, cut=0.5, **more):
    declared = {"initial": {"X": 0}, "parameters": {"rate": 5, "cut": cut}}
    events = [ed.Event(lambda t, x, p: {"X": x.X + 1}, at=at)]
    return ed.Model(drift, events=events, **declared | more)


FORMAT_1 = Path(__file__).parents[2] / "compatibility" / "fit_1.nc"
"""`ed.fit(model_of(), COUNTS, DAILY, estimate=RATE, seed=1)`, saved in format version 1."""


def test_a_file_of_format_version_1_opens_whole_and_goes_on(tmp_path):
    assert "rate = 20 " in ed.load(FORMAT_1).report(tmp_path / "fit.html").read_text("utf-8")
    reordered = model_of(parameters={"cut": 0.5, "rate": 77}, outputs={"Y": lambda t, x, p: x.X})
    fit = ed.load(FORMAT_1, model=reordered, observe=DAILY)
    assert fit.update(column([25], first=5)).estimates["rate"] == pytest.approx(21, rel=1e-4)
    with xr.open_dataset(FORMAT_1, engine="h5netcdf") as file:
        assert file["data.y"].values.tolist() == [18, 22, 21, 19]


@pytest.mark.parametrize(
    ("model", "observe", "part"),
    [
        (model_of(lambda t, x, p: p.rate * np.where(t < 8, 1, p.cut)), DAILY, "the drift of X"),
        (model_of(at=21), DAILY, "the events"),
        (model_of(cut=0.4), DAILY, "the value of cut"),
        (model_of(initial={"X": 1}), DAILY, "the start of X"),
        (model_of(diffusion=lambda t, x, p: {"W": {"X": 1}}), DAILY, "the noise W"),
        (model_of(), {"y": ed.observe.Poisson("X", over=1, fraction=0.5)}, "observe"),
        (model_of(), {"y": ed.observe.Poisson("X")}, "observe"),
        (model_of(), None, "both"),
    ],
)
@pytest.mark.filterwarnings("ignore::epidrift.SimulationWarning")
def test_another_model_is_refused(model, observe, part):
    with pytest.raises(ed.EpidriftError, match=part):
        ed.load(FORMAT_1, model=model, observe=observe)


def test_another_custom_density_is_warned_of(tmp_path):
    def custom(sd):
        return {
            "y": ed.observe.Custom(
                "X",
                lambda value, mean: stats.norm.logpdf(value, mean, sd),
                lambda g, mean: g.normal(mean, sd),
                over=1,
            )
        }

    path = ed.fit(LINE, COUNTS, custom(3), estimate=RATE, seed=1).save(tmp_path / "fit.nc")
    ed.load(path, model=LINE, observe=custom(3))
    with warns_of(likelihood_differs):
        ed.load(path, model=LINE, observe=custom(4))


def test_a_prior_that_no_file_can_hold_is_asked_for(tmp_path):
    priors = {"rate": stats.rv_histogram(([1.0, 1.0], [1.0, 20, 99]), density=True)()}
    path = called("sample", priors=priors).save(tmp_path / "posterior.nc")
    with pytest.raises(ed.EpidriftError, match="The prior of rate is not in the file"):
        ed.load(path, model=LINE, observe=DAILY)
    assert (
        len(ed.load(path, model=LINE, observe=DAILY, priors=priors).forecast(1, paths=100).table)
        == 1
    )


def test_a_damaged_a_newer_and_another_kind_of_file_are_refused(tmp_path):
    import h5py

    for key, value, message in (("checksum", "0", "damaged"), ("format_version", 2, "Upgrade")):
        with h5py.File(shutil.copy(FORMAT_1, tmp_path / "fit.nc"), "r+") as file:
            file.attrs[key] = value
        with pytest.raises(ed.EpidriftError, match=message):
            ed.load(tmp_path / "fit.nc")
    with pytest.raises(ed.EpidriftError, match="holds an ensemble"):
        ed.load(FORMAT_1.with_name("a69958b.nc"), model=LINE)


@pytest.mark.parametrize("verb", [ed.fit, ed.sample])
def test_updates_reach_kalmans_answer_without_a_fresh_search(verb, monkeypatch):
    unknown = (
        {"estimate": {"mu": (-9, 9)}} if verb is ed.fit else {"priors": {"mu": stats.norm(0, 2)}}
    )
    found = verb(
        SLOW, SERIES[:8] + 0.3 * (SERIES.index[:8] == 8)[:, None], LEVEL, **unknown, dt=1, seed=1
    )
    monkeypatch.delattr(Maximiser, "approached")
    monkeypatch.delattr("epidrift.experiments.fitting.mcmc.metropolis.Chain.initialise")
    found = found.update(SERIES[7:9]).update(SERIES[9:])
    (mean, *_), (sd, *_) = exact(1e3 if verb is ed.fit else 2)
    row = found.table.iloc[0]
    assert row.iloc[0] == pytest.approx(mean, abs=4 * row["monte_carlo_se"])
    assert [row.low, row.high] == pytest.approx(stats.norm.interval(0.95, mean, sd), abs=0.35 * sd)
    assert "Since the last fit: 1 row added, 0 revised" in str(found)


@pytest.mark.parametrize("name", ["fit", "panel", "sample"])
def test_an_update_that_moves_far_starts_afresh(name):
    data = CALLS[name][1]["data"]
    with warnings_noted():  # It leaves the prior far behind.
        row = called(name).update(data.assign(y=4 * data["y"])).table.iloc[0]
    total, days = 4 * data["y"].sum(), len(data)
    expected = (total + 20) / (days + 1) if name == "sample" else total / days
    assert row.iloc[0] == pytest.approx(expected, abs=4 * row["monte_carlo_se"] + 0.01)


def test_an_update_keeps_the_other_maximum_in_sight():
    model = ed.Model(
        lambda t, x, p: p.a**2 + p.a * np.where(t > 4, 1, 0.02),
        initial={"X": 0},
        parameters={"a": 4},
    )
    observe = {"y": ed.observe.Normal("X", 1, over=1)}
    with warnings_noted():  # The starts disagree.
        fit = ed.fit(model, column([25] * 4), observe, estimate={"a": (-9, 9)}, seed=1)
        far = -np.sign(fit.estimates["a"]) * 5
        assert fit.update(column([25 + far], 5)).estimates["a"] == pytest.approx(far, abs=0.02)


def test_rows_may_bring_a_series_and_lack_one_but_not_its_completeness():
    panel = called("panel", specific=["rate"])
    with warns_of(series_added, labels=["new"]):
        assert panel.update(column([7]).assign(k="new")).estimates["rate"]["new"] == pytest.approx(
            7, rel=1e-4
        )
    observe = DAILY | {"z": ed.observe.Poisson("X", over=1, completeness="share")}
    fit = ed.fit(LINE, COUNTS.assign(z=10, share=0.5), observe, estimate=RATE, seed=1)
    assert fit.update(column([26], 4)).estimates["rate"] == pytest.approx(127 / 6, rel=1e-4)
    with pytest.raises(ed.EpidriftError, match="Unknown column of rows 'share'"):
        fit.update(pd.DataFrame({"z": 20}, [4]))
    with warns_of(values_blanked, count=1, first="4"):
        assert fit.update(column([np.nan], 4)).estimates["rate"] == pytest.approx(101 / 5, rel=1e-4)
    with pytest.raises(ed.EpidriftError, match="Index the rows as the data are"):
        fit.update(pd.DataFrame({"y": 1}, pd.to_datetime(["2024-01-06"])))
    with pytest.raises(ed.EpidriftError, match="on the whole"):
        panel["ü"].update(COUNTS)


def interrupted(monkeypatch, stages, name, **options):
    """The message of a call that meets Ctrl-C after so many stages."""
    keep = Checkpoint._keep

    def until_interrupted(self, *arguments):
        if len(self.stages) == stages:
            raise KeyboardInterrupt
        keep(self, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(Checkpoint, "_keep", until_interrupted)
        called(name, **options)
    return caught.value.__notes__[0]


@pytest.mark.parametrize(
    ("name", "stages"), [("fit", 2), ("fit", 6), ("panel", 5), ("sample", 5), ("sampled panel", 11)]
)
def test_an_interrupted_call_goes_on_to_the_unbroken_result(name, stages, monkeypatch, tmp_path):
    path, unbroken = tmp_path / "work.nc", called(name)
    interrupted(monkeypatch, stages, name, checkpoint=path)
    with pytest.raises(ed.EpidriftError, match="holds unfinished work"):
        ed.load(path)
    with pytest.raises(ed.EpidriftError, match="differs in the data, seed"):
        called(name, checkpoint=path, data=CALLS[name][1]["data"][:-1], seed=2)
    kept, keep = [], Checkpoint._keep
    monkeypatch.setattr(
        Checkpoint, "_keep", lambda self, *a: kept.append(len(self.stages)) or keep(self, *a)
    )
    assert called(name, checkpoint=path, seed=None).table.equals(unbroken.table)
    assert stages in kept and stages - 1 not in kept[: kept.index(stages)] and not path.exists()


def test_without_a_checkpoint_the_message_names_a_file_that_has_the_draws_so_far(
    monkeypatch, tmp_path
):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    message = interrupted(monkeypatch, 6, "sample")
    (path,) = tmp_path.glob("*/checkpoint.nc")
    assert (
        message
        == f"Each chain has 500 draws. To go on, repeat the call with checkpoint={str(path)!r}."
    )
    monkeypatch.delattr("epidrift.experiments.fitting.mcmc.metropolis.Chain.sample")
    with warnings_noted():  # So few draws may be too few.
        assert len(called("sample", checkpoint=path, draws=500).draws) == 1000
