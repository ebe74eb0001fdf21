import epidrift as ed
from epidrift.experiments.ensembles.results.headlines import counters_of, guess_infected

NAMES = ["S", "I", "Σ I", "I2", "infected", "Incidence", "I_cum", "I_new", "I_count"]


def test_without_a_model_a_counter_is_known_by_its_name():
    assert guess_infected(NAMES, {}) == ["I", "Σ I", "I2", "infected", "I_new"]


def test_with_a_model_a_counter_is_a_state_that_feeds_nothing():
    model = ed.Model(
        lambda t, x, p: {"I": -x.I, "I_new": x.I, "I_count": -x.I_count},
        initial={"I": 1, "I_new": 0, "I_count": 1},
        outputs={"I_cum": lambda t, x, p: x.I_new},
    )
    assert guess_infected(["I", "I_new", "I_count", "I_cum"], counters_of(model)) == [
        "I",
        "I_count",
    ]


def test_a_run_and_its_saved_copy_print_the_same(tmp_path):
    # By their names alone, I_new would lead and I_count would be taken for the counter.
    model = ed.Model(
        lambda t, x, p: {"I_new": x.I_count, "I_count": -x.I_count},
        initial={"I_new": 0, "I_count": 1},
        t_end=2,
    )
    run = ed.simulate(model, seed=1)
    assert run._page().verdict.startswith("I_count falls")

    def copy_of(ensemble):
        return ed.load(ensemble.save(tmp_path / "run.nc"))

    def increases(ensemble):
        return ensemble.increase(["I_new", "I_count"], over=0.5)

    loaded = copy_of(copy_of(run))
    assert loaded.settings == run.settings
    assert loaded._page().verdict == run._page().verdict
    for copy in (increases(loaded), copy_of(increases(run))):
        assert copy._page().verdict == increases(run)._page().verdict
