"""The Discrete Stochastic Model Test Suite (Evans, Gillespie and Wilkinson 2008).

The exact moments are worked out here, and checked against the suite's files if those are present.
"""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import epidrift as ed

FILES = Path(__file__).parents[4] / "shared" / "data" / "dsmts"
TIMES = np.arange(51.0)
BUSY_CASES = (5, 23)
"""A path of these takes about 90,000 jumps, so they run a tenth as many."""


def linear(start, reactions, reset=None, **more):
    """Each reaction is its changes, and a rate of constant + slope * X. Such moments are closed."""
    transitions = [
        ed.Transition(changes, lambda t, x, p, a=constant, b=slope: a + b * x.X)
        for changes, constant, slope in reactions
    ]
    events = [ed.Event(lambda t, x, p: {"X": reset[1]}, at=reset[0])] if reset else []
    model = ed.Model.from_transitions(transitions, initial=start, events=events, t_end=50, **more)

    # The generator acts on the products of (1, X, …) with itself.
    size = len(start) + 1
    unit, generator = np.eye(size), np.zeros((size**2, size**2))
    for changes, constant, slope in reactions:
        jump = np.array([0, *(changes.get(state, 0) for state in start)])
        rate = constant * unit[0] + slope * unit[1]
        drift = np.outer(jump, rate)
        generator += np.kron(drift, unit) + np.kron(unit, drift)
        generator += np.outer(np.kron(jump, jump), np.kron(rate, unit[0]))

    def at(t):
        since, first = (
            (reset[0], [1, reset[1]]) if reset and t >= reset[0] else (0, [1, *start.values()])
        )
        products = (linalg.expm(generator * (t - since)) @ np.kron(first, first)).reshape(size, -1)
        return products[0, 1:], np.sqrt((products.diagonal() - products[0] ** 2).clip(0))[1:]

    means, sds = map(np.array, zip(*map(at, TIMES), strict=True))
    return model, {state: (means[:, k], sds[:, k]) for k, state in enumerate(start)}


def birth_death(start=100, birth=0.1, death=0.11, sink=None, **more):
    dying = {"X": -1} | ({"Sink": 1} if sink else {})
    states = {"X": start} | ({} if sink is None else {"Sink": 0})
    return linear(states, [({"X": 1}, 0, birth), (dying, 0, death)], **more)


def doubled():
    model, moments = birth_death(outputs={"y": lambda t, x, p: 2 * x.X})
    return model, moments | {"y": tuple(2 * each for each in moments["X"])}


def arrivals(rate, death=0.1, batch=1, sink=None, reset=None):
    dying = {"X": -1} | ({"Sink": 1} if sink else {})
    states = {"X": 0} | ({} if sink is None else {"Source": 0, "Sink": 0})
    return linear(states, [({"X": batch}, rate, 0), (dying, 0, death)], reset)


def dimers(total=100, joining=0.001, parting=0.01, reset=None, alone=False):
    """The moments are from the master equation for the number of dimers."""

    def joins(t, x, p):
        free = total - 2 * x.P2 if alone else x.P
        return joining * free * (free - 1) / 2

    def afresh(t, x, p):
        return {"P": total, "P2": 0}

    change = {"P2": 1} if alone else {"P": -2, "P2": 1}
    causes = {"timed": {"at": 25}, "crowded": {"when": lambda t, x, p: x.P2 > 30}}
    model = ed.Model.from_transitions(
        [
            ed.Transition(change, joins),
            ed.Transition({k: -n for k, n in change.items()}, lambda t, x, p: parting * x.P2),
        ],
        initial={"P2": 0} if alone else {"P": total, "P2": 0},
        events=[ed.Event(afresh, **causes[reset])] if reset else [],
        t_end=50,
    )
    n = np.arange(total // 2 + 1)
    free = total - 2 * n
    rates = np.diag((joining * free * (free - 1) / 2)[:-1], 1) + np.diag(parting * n[1:], -1)
    if reset == "crowded":
        rates[30, 0], rates[30, 31] = rates[30, 31], 0
    day, laws = linalg.expm(rates - np.diag(rates.sum(axis=1))), [1.0 * (n == 0)]
    for t in TIMES[1:]:
        laws.append(laws[0] if (reset, t) == ("timed", 25) else laws[-1] @ day)
    mean = np.array(laws) @ n
    sd = np.sqrt((np.array(laws) @ n**2 - mean**2).clip(0))
    return model, {"P2": (mean, sd)} | ({} if alone else {"P": (total - 2 * mean, 2 * sd)})


# Cases that share a key differ only in how SBML spells them: the suite gives them equal moments.
CASES = {
    (1, 2, 8, 9, 10, 12, 13, 14, 15, 16, 17): birth_death,
    (3,): lambda: birth_death(birth=1, death=1.1),
    (4,): lambda: birth_death(10),
    (5,): lambda: birth_death(10_000),
    (6,): lambda: birth_death(sink=False),
    (7,): lambda: birth_death(sink=True),
    (11, 18): lambda: birth_death(birth=0.1 / 2, death=0.11 / 2),
    (19,): doubled,
    (20, 27): lambda: arrivals(1),
    (21,): lambda: arrivals(10),
    (22,): lambda: arrivals(5),
    (23,): lambda: arrivals(1000),
    (24, 26): lambda: arrivals(10, sink=False),
    (25,): lambda: arrivals(10, sink=True),
    (28,): lambda: arrivals(1, reset=(25, 50)),
    (29,): lambda: arrivals(1, reset=(22.5, 20)),
    (30,): dimers,
    (31,): lambda: dimers(1000, 0.0002, 0.004),
    (32,): lambda: dimers(reset="timed"),
    (33,): lambda: dimers(reset="crowded"),
    (34, 35, 36): lambda: dimers(alone=True),
    (37,): lambda: arrivals(1, 0.2, 5),
    (38,): lambda: arrivals(1, 0.4, 10),
    (39,): lambda: arrivals(1, 4, 100),
}


@functools.cache
def every_case():
    made = {numbers: make() for numbers, make in CASES.items()}
    return {case: made[numbers] for numbers in made for case in numbers}


@pytest.mark.skipif(not FILES.exists(), reason="The suite's files are not here.")
def test_the_moments_are_the_suites_own():
    for case, (_, moments) in every_case().items():
        table = pd.read_csv(FILES / f"{case:05}-results.csv")
        for column in table.columns[1:]:
            state, moment = column.split("-")
            ours = moments[state][moment == "sd"]
            assert ours == pytest.approx(table[column].to_numpy(), rel=1e-4, abs=1e-4), case


@pytest.mark.filterwarnings("error")
def test_the_model_of_each_of_the_39_cases_passes():
    assert sorted(every_case()) == list(range(1, 40))
    scores = {}
    for case, *_ in CASES:
        model, moments = every_case()[case]
        paths = 1000 if case in BUSY_CASES else 10_000
        run = ed.simulate(model, solver="jumps:exact", paths=paths, seed=case, save_at=1)
        for state, (mean, sd) in moments.items():
            gaps, sure = run[state] - mean, sd < 1e-4
            assert np.abs(gaps[:, sure]).max() < 1e-9, case
            scaled = gaps[:, ~sure] / sd[~sure]
            scores[case, state] = paths**0.5 * scaled.mean(axis=0)
            # The suite's Y takes the law for normal, which in cases 3 and 33 it is far from.
            squares = scaled**2
            spread = np.maximum(squares.std(axis=0), 2**0.5) if case in (3, 33) else 2**0.5
            assert np.all(paths**0.5 * np.abs(squares.mean(axis=0) - 1) < 5 * spread), case

    # The suite expects a few scores beyond 3, in runs. By chance 0.27% are.
    every = np.abs(np.concatenate(list(scores.values())))
    assert every.max() < stats.norm.isf(0.001 / 2 / len(every))
    assert (every > 3).mean() < 0.02
    print(f"{(every > 3).sum()} of {len(every):,} scores are beyond 3, up to {every.max():.2f}")
