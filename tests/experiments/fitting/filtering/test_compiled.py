"""The compiled filter against the one that Python drives, which has its densities in NumPy."""

import numpy as np
import pandas as pd
import pytest

import epidrift as ed
from epidrift.experiments.fitting.filtering.particle_filter import ParticleFilter
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.problem import FittingProblem
from epidrift.observe import Binomial, NegativeBinomial, Normal, Poisson

MODEL = ed.Model.from_transitions(
    [ed.Transition({"S": -1, "C": 1}, lambda t, x, p: p.a * x.S)],
    initial={"S": 60, "C": 0},
    parameters={"a": 0.1},
    events=[ed.Event(lambda t, x, p: {"S": x.S + 9}, at=3.5)],
)
DATA = pd.DataFrame({"y": [0, 4, np.nan, 5, 0, 3], "n": 9}, [0.1, 1, 2, 3, 4.5, 5])
LAWS = [
    Poisson("C", increase=True),
    NegativeBinomial("C", size=lambda t, x, p: x.C - 1, fraction=0.4),
    NegativeBinomial("S", size=1e9, fraction="a"),
    Normal("C", sd=lambda t, x, p: x.C - 0.5),
    Normal("C", cv=0.7),
    Normal("C", sd=2, cv=0.1, fraction=lambda t, x, p: p.a * t, increase=True),
    Binomial(lambda t, x, p: x.C / 22, trials="n"),
    Binomial(0.8, trials="C", increase=True),
    Binomial(1, trials="C"),
]


@pytest.mark.parametrize("solver", ["compiled:euler", "jumps:multinomial"])
@pytest.mark.parametrize("law", LAWS, ids=repr)
def test_both_give_the_same_particles_and_terms(solver, law):
    data = ObservedData.of(DATA, {"y": law}, None, MODEL)
    space = FittingProblem.of(MODEL, data, {"a": (0, 1)}, dt=0.3, solver=solver).state_space
    values = np.array([[0.05, 0.1, 0.15, 0.2]])
    compiled, by_rows = (
        ParticleFilter.at_start(space, values, 70, *np.random.default_rng(1).spawn(2))
        for _ in range(2)
    )
    compiled.run()
    for _ in range(len(DATA)):
        by_rows.assimilate(by_rows.advance())
    assert space.compiled_until.tolist() == [4, 4, 4, 4, 4, 6]
    assert np.array_equal(compiled.x, by_rows.x)
    assert np.array(compiled.log) == pytest.approx(np.array(by_rows.log), rel=1e-7, abs=1e-7)
