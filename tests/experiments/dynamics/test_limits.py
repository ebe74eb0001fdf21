"""Equilibria and periodic orbits are those that the start leads to."""

import functools

import numpy as np
import pytest
from scipy.special import lambertw

import epidrift as ed
from epidrift.engine.grid import Grid
from epidrift.experiments.dynamics.equilibria import Flow, equilibrium
from epidrift.experiments.dynamics.orbits import change_over_a_period
from epidrift.models.structure.jacobians import jacobian


def flow_of(drift, size):
    names = [f"X{state}" for state in range(size)]
    sde = ed.Model(lambda t, x, p: drift(*x), initial=dict.fromkeys(names, 1)).sde
    rates = sde.equations.evaluator(sde.equations.drift)
    slopes = jacobian(sde.equations, sde.equations.drift, range(size))
    return Flow(lambda x: (rates(0, x, sde.values), slopes(0, x, sde.values)))


def limit(drift, *start):
    return equilibrium(flow_of(drift, len(start)), np.array(start, float), range(len(start)))


@pytest.mark.parametrize(("start", "end"), [(0.299, 0), (0.301, 1), (0.3, 0.3)])
def test_the_start_decides_between_two_stable_states(start, end):
    assert limit(lambda n: [n * (n - 0.3) * (1 - n)], start) == pytest.approx([end], abs=1e-12)


def test_a_total_is_kept_between_very_different_rates():
    def drift(a, b, c):
        return [b - a, a - b + 1e-4 * (c - 2 * b), 1e-4 * (2 * b - c)]

    assert limit(drift, 8e6, 0, 0) == pytest.approx([2e6, 2e6, 4e6], rel=1e-6)


def test_an_epidemic_that_burns_out_ends_at_its_final_size():
    left = -lambertw(-2 * 0.999 * np.exp(-2)).real / 2
    assert limit(lambda s, i: [-2 * s * i, 2 * s * i - i], 0.999, 0.001) == pytest.approx(
        [left, 0], rel=1e-6
    )


def test_recurrent_waves_with_deep_troughs_end_at_the_endemic_state():
    births, recovery, beta = 1 / 70, 73, 15 * 73

    def drift(s, i):
        return [births * (1 - s) - beta * s * i, (beta * s - recovery - births) * i]

    s = (recovery + births) / beta
    assert limit(drift, 0.999, 0.001) == pytest.approx([s, births * (1 / s - 1) / beta], rel=1e-9)


@pytest.mark.parametrize(
    "drift", [lambda a, b: [a, -b], lambda a, b: [1, -b], lambda a, b: [b, -a]]
)
def test_states_that_grow_or_circle_have_no_equilibrium(drift):
    assert limit(drift, 1, 1) is None


def test_a_counter_ends_at_its_sum_unless_it_counts_for_ever():
    flow = flow_of(lambda a, gone, lived: [1 - a, a - 1, a], 3)
    found = equilibrium(flow, np.array([4.0, 0, 0]), [0], downstream=[1, 2])
    assert found == pytest.approx([1, 3, 0])


def test_a_growing_population_rests_in_its_stable_age_distribution():
    flow = flow_of(lambda young, old: [6 * old - young, young - 2 * old], 2)  # It grows at 1.
    found = equilibrium(flow.of_shares([0, 1]), np.array([0.0, 8.0]), [0, 1])
    assert found == pytest.approx([6, 2])


NO_TOTALS = np.empty((0, 2))


@functools.cache
def seasonal():
    return ed.Model(
        lambda t, x, p: [p.rate * (1 + np.cos(t) - x.S), np.sin(t) * x.S - x.V**2],
        initial={"S": 5, "V": 1},
        parameters={"rate": 1},
    ).sde


@pytest.mark.parametrize("rate", [3.0, 1e-5])
def test_an_orbit_is_found_however_many_periods_it_takes_to_reach(rate):
    sde, period = seasonal(), Grid.even(2 * np.pi, 1024)
    flow = change_over_a_period(sde.equations, np.array([rate]), period, [0], NO_TOTALS)
    found = equilibrium(flow, sde.start, [0])
    assert found == pytest.approx([1 + rate**2 / (1 + rate**2), 1], rel=1e-8)


def test_the_jacobian_of_a_period_is_that_of_its_differences():
    sde, x = seasonal(), np.array([0.5, 2.0])
    flow = change_over_a_period(
        sde.equations, np.array([0.1]), Grid.even(2, 256), [0, 1], NO_TOTALS
    )
    differences = [(flow.at(x + h)[0] - flow.at(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(2)]
    assert flow.at(x)[1] == pytest.approx(np.transpose(differences), abs=1e-8)


def test_a_counter_gains_all_that_a_seasonal_campaign_takes():
    """Its last gains are each as small as the error of a period's steps, and yet they count."""

    def drift(t, x, p):
        vaccinated = 0.05 * (1 + np.cos(t)) * x.S
        return [-vaccinated, vaccinated]

    sde, period = ed.Model(drift, initial={"S": 1, "V": 0}).sde, Grid.even(2 * np.pi, 256)
    flow = change_over_a_period(sde.equations, sde.values, period, [0, 1], NO_TOTALS)
    assert equilibrium(flow, sde.start, [0], downstream=[1]) == pytest.approx([0, 1], abs=1e-9)
