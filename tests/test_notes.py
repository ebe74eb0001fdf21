import copy
import pickle

import pytest
from noted import note_of, warns_of

from epidrift.errors import SimulationWarning, warn
from epidrift.notes import note, worded
from epidrift.spelling import argument, either, spelled_by


@note
def too_long(dt, states=("I",)):
    return f"The step is too long for {', '.join(states)}.", f"Use {argument('dt', dt / 3, '.2g')}."


@note
def resumed(t):
    return f"Resumed at {t}."


def test_a_note_is_a_record_until_it_is_worded():
    found = too_long(0.1)
    assert (found.kind, found.values) == (too_long, {"dt": 0.1, "states": ("I",)})
    assert (found.finding, found.remedy) == ("The step is too long for I.", "Use dt=0.033.")
    assert worded([found, resumed(2), found]) == [str(found), "Resumed at 2."]


def test_notes_are_equal_by_kind_and_values():
    assert len({too_long(0.1, ["S"]), too_long(0.1, ["S"]), too_long(0.2, ["S"]), resumed(1)}) == 3


def test_a_note_keeps_its_kind_in_a_copy_or_another_process():
    for copied in (copy.deepcopy(resumed(1)), pickle.loads(pickle.dumps(resumed(1)))):
        assert note_of([copied], resumed) == {"t": 1}


def test_one_note_is_worded_for_python_and_for_the_command_line():
    found = too_long(0.3)
    with spelled_by(lambda name, value, text: f"--{name} {text}" if name == "dt" else None):
        assert (found.remedy, argument("seed", 1), either("a", "b")) == (
            "Use --dt 0.1.",
            "seed=1",
            "b",
        )
    assert (found.remedy, argument("t_end"), either("a", "b")) == ("Use dt=0.1.", "t_end", "a")


def test_a_warning_has_its_notes_in_words_and_as_records():
    with pytest.warns(SimulationWarning, match=r"^Resumed at 1\. The step is too long"):
        warn(resumed(1), too_long(0.1))
    with warns_of(too_long, dt=0.1):
        warn(resumed(1), too_long(0.1))
    with pytest.raises(AssertionError), warns_of(too_long, dt=0.2):
        warn(too_long(0.1))


def test_a_command_can_word_a_note_for_python_as_when_it_saves_a_file():
    with spelled_by(lambda name, value, text: f"--{name}"), spelled_by(None):
        assert (too_long(0.3).remedy, either("a", "b")) == ("Use dt=0.1.", "a")
