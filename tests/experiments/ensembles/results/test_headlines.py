import epidrift as ed
from epidrift.experiments.ensembles.results.headlines import guess_infected

NAMES = ["S", "I", "Σ I", "I2", "infected", "Incidence", "I_cum", "I_new", "I_count"]


def test_without_a_model_a_counter_is_known_by_its_name():
    assert guess_infected(NAMES, None) == ["I", "Σ I", "I2", "infected", "I_new"]


def test_with_a_model_a_counter_is_a_state_that_feeds_nothing():
    model = ed.Model(
        lambda t, x, p: {"I": -x.I, "I_new": x.I, "I_count": -x.I_count},
        initial={"I": 1, "I_new": 0, "I_count": 1},
        outputs={"I_cum": lambda t, x, p: x.I_new},
    )
    assert guess_infected(["I", "I_new", "I_count", "I_cum"], model) == ["I", "I_count"]
