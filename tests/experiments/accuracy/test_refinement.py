"""The rule that halves a step, on Euler's method for dx = x dt, which gives (1 + 1/n)^n for e."""

import math

import pytest

from epidrift.experiments.accuracy.refinement import Halving, refine


def halving_of_euler(tolerance):
    def halve(halvings):
        fine, coarse = ((1 + 1 / steps) ** steps for steps in (2**halvings, 2 ** (halvings - 1)))
        return Halving((halvings, fine), fine - coarse, tolerance)

    return halve


def test_it_stops_at_the_first_step_that_meets_the_tolerance():
    """The error with n steps is about e / 2n, which falls below 1e-3 at n = 2048."""
    found = refine(map(halving_of_euler(1e-3), range(1, 21)))
    halvings, answer = found.answer
    assert (found.settled, halvings) == (True, 11)
    assert math.e - answer == pytest.approx(found.change, rel=0.01)


def test_it_says_when_the_answer_has_not_settled():
    found = refine(map(halving_of_euler(1e-3), range(1, 5)))
    assert (found.settled, found.answer[0]) == (False, 4)


def test_a_change_that_chance_explains_has_settled():
    assert Halving(None, -0.35, tolerance=0.1, se=0.1).settled
    assert not Halving(None, -0.45, tolerance=0.1, se=0.1).settled


def test_a_run_that_failed_is_refined():
    found = refine(Halving(k, math.nan if k < 3 else 0.0, tolerance=1) for k in range(1, 10))
    assert (found.settled, found.answer) == (True, 3)
