"""Which event of a changed model inherits which clock."""

import numpy as np

from epidrift.experiments.ensembles.following import clocks

ROUTINE = "at ['S']\nat t = 7\nS → S/2"
ALARM = "when ['S']\nwhen 10 < I\nS → 0"
EARLIER = {
    key: np.full((2, 1), number) for number, key in enumerate([ROUTINE, ALARM, "rate 0"], start=1)
}


def inherited(*keys):
    return clocks.carried_over(EARLIER, keys, paths=1)[::2, 0].tolist()


def test_an_event_keeps_its_clock_wherever_it_is_listed_and_a_new_one_starts_at_zero():
    assert inherited("rate 1", "rate 0", ALARM, ROUTINE) == [0, 3, 2, 1]


def test_a_timed_event_stays_itself_if_it_keeps_its_states_and_its_times_or_its_effect():
    later, stronger = "at ['S']\nat t = 9\nS → S/2", "at ['S']\nat t = 7\nS → S/4"
    assert inherited(later) == inherited(stronger) == [1]
    assert inherited(later, stronger) == [1, 0]
    assert inherited(later, ROUTINE) == [0, 1]
    assert inherited("at ['S']\nat t = 9\nS → S/4", "at ['I']\nat t = 7\nI → 0") == [0, 0]
    assert inherited("when ['S']\nwhen 20 < I\nS → 0") == [0]


def test_only_random_events_are_remembered_through_a_part_that_lacks_them():
    assert list(clocks.merged(EARLIER, {})) == ["rate 0"]
