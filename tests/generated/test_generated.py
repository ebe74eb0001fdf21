"""A seeded minute of generated models. `python -m benchmarks.generated` runs 3,000."""

import ast
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import epidrift as ed
from benchmarks.planted_faults import FAULTS
from tests.generated import checks, oracle, respellings, small_models
from tests.generated.models import generate

NUMBERS = checks.covering()


@pytest.mark.parametrize("number", NUMBERS)
def test_a_generated_model(number):
    for error in filter(None, checks.Trial(number).outcomes().values()):
        raise error


def test_the_oracle_imports_nothing_of_ours():
    nodes = list(ast.walk(ast.parse(Path(oracle.__file__).read_text())))
    names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    names += [each.name for node in nodes if isinstance(node, ast.Import) for each in node.names]
    assert "numpy" in names
    assert not [name for name in names if name.startswith(("epidrift", "tests"))]


def test_the_oracles_generator_has_its_published_value():
    """From the known answers of Random123 (Salmon, Moraes, Dror and Shaw 2011)."""
    assert oracle.philox(0, 0, 0, 0, 0) == (0x6627E8D5_E169C58D, 0xBC57AC4C_9B00DBD8)


@pytest.mark.parametrize("scheme", ["euler", "milstein", "heun"])
@pytest.mark.parametrize(("calculus", "rate"), [("ito", 0.1 - 0.125), ("stratonovich", 0.1)])
def test_the_oracle_solves_a_halved_geometric_brownian_motion(scheme, calculus, rate):
    declaration = oracle.Declaration(
        {"X": 1},
        {},
        0,
        2,
        drift=lambda t, x, p: {"X": 0.1 * x.X},
        diffusion=lambda t, x, p: {"W": {"X": 0.5 * x.X}},
        calculus=calculus,
        events=[ed.Event(lambda t, x, p: {"X": x.X / 2}, at=1)],
    )
    steps = 200
    found = oracle.simulate(declaration, scheme, 2 / steps, [2], 1, [{}])["X"].item()
    W = sum(oracle.normal(1, 0, step, 0) for step in range(steps)) * math.sqrt(2 / steps)
    # Euler's relative error has a standard deviation of σ² √(hT/2). The wrong calculus is 28% off.
    assert found == pytest.approx(math.exp(2 * rate + 0.5 * W) / 2, rel=4 * 0.25 * 0.1)


def other_rates(case):
    parameters = case.declaration.parameters
    parameters = parameters | {"beta": 1.5 * parameters["beta"], "N": parameters["N"] + 1}
    return replace(case, declaration=replace(case.declaration, parameters=parameters))


def first_with(*features):
    plain = (n for n in range(3000) if not generate(n).features & {"arrays", "draws", "rounded"})
    return next(n for n in plain if set(features) <= generate(n).features and generate(n).conserved)


@pytest.mark.parametrize(
    "check", ["against_the_oracle", "conserving", "respelling", "pairing", "exact_jumps"]
)
def test_a_check_fails_for_another_model(check):
    trial = checks.Trial(first_with("individuals", "season_none"))
    trial.model = checks.model_of(other_rates(trial.case).declaration)
    with pytest.raises(AssertionError):
        getattr(trial, check)()


@pytest.mark.parametrize("check", ["logarithms", "implicit_steps", "likelihood"])
def test_a_check_of_steps_fails_for_another_model(check):
    trial = checks.Trial(first_with("drift", "season_none"))
    trial.model = checks.model_of(other_rates(trial.case).declaration)
    with pytest.raises(AssertionError):
        getattr(trial, check)()


def test_the_checks_of_laws_thresholds_and_summaries_can_fail():
    trial = checks.Trial(first_with("individuals", "season_none"))
    trial.respelled = other_rates(respellings.in_weeks(generate(trial.number, expanded=True)))
    trial.run = checks.simulate(replace(trial.case, seed=0), trial.model, trial.solver)
    with pytest.raises(AssertionError, match="R0"):
        trial.threshold()
    with pytest.raises(AssertionError, match="summarize"):
        trial.summary()
    samples = np.random.default_rng(1).normal(size=(2, checks.PATHS_IN_LAW, 2))
    with pytest.raises(AssertionError, match="another law"):
        checks.assert_same_law({"X": samples[0] + 0.5}, {"X": samples[1]}, "shifted")


@pytest.mark.parametrize("fault", FAULTS, ids=[fault.name for fault in FAULTS])
def test_a_planted_fault_still_has_its_place(fault, repository):
    """So that `python -m benchmarks.planted_faults` keeps up with the code."""
    assert (repository / "epidrift" / fault.file).read_text("utf-8").count(fault.right) == 1


@pytest.mark.parametrize("number", range(len(small_models.KINDS)), ids=small_models.KINDS)
def test_an_equation_agrees_with_simulation(number):
    """`python -m benchmarks.distributions 0 100` runs more, with five times the paths."""
    solved, simulated = small_models.SmallModel(number).answers(paths=2000)
    assert solved.method != "simulation"
    # A stated error is three standard errors, which one of these 130 figures would pass by chance
    # three times in ten. It would pass four of them once in a hundred.
    assert small_models.gaps(solved, simulated).max() <= 4 / 3


def test_an_equation_disagrees_with_the_simulation_of_another_model():
    case = small_models.SmallModel(0)
    other = ed.distribution(case.model, case.t_start + 0.2, method="simulation", seed=1)
    assert small_models.gaps(ed.distribution(case.model), other).max() > 4 / 3
