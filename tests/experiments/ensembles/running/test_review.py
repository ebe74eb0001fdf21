"""What spoils a run, other than its step, is warned of."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from noted import note_of, notes_of, warns_of
from problems import SOLVERS, applicable, assert_within

import epidrift as ed
from epidrift.experiments.ensembles.running import increments, review

pytestmark = pytest.mark.filterwarnings("error::epidrift.SimulationWarning")


@functools.cache
def square_root():
    """Feller's condition fails, so paths keep reaching zero. The mean stays at 0.1."""
    drift, noise = (lambda t, x, p: 0.1 - x.X), (lambda t, x, p: np.sqrt(x.X))
    return ed.Model(drift, noise, initial={"X": 0.1}, nonnegative=True, t_end=2)


def outbreak(cases, **keywords):
    transitions = [
        ("S", "I", lambda t, x, p: 0.5 * x.S * x.I / 1e6),
        ("I", "R", lambda t, x, p: 0.2 * x.I),
    ]
    start = {"S": 1e6 - cases, "I": cases, "R": 0}
    return ed.Model.from_transitions(transitions, initial=start, **keywords)


SOUND_AT_ZERO = [
    name for name in applicable(square_root()) if SOLVERS[name].is_sound_at_zero("ito")
]


@pytest.mark.parametrize("name", [name for name in SOUND_AT_ZERO if "compiled" not in name])
def test_a_solver_that_is_not_doubted_is_right_at_the_zero_of_a_root(name):
    paths = 100 if SOLVERS[name].is_very_slow else 4000
    options = {"dt": 0.01, "paths": paths, "seed": 1, "save_at": [2], "error": None}
    final = ed.simulate(square_root(), solver=name, **options).final_size("X")
    assert_within(final.mean, 0.1, final.mean_se)


@pytest.mark.parametrize("name", [name for name in SOUND_AT_ZERO if "compiled" in name])
def test_our_own_solvers_are_right_at_the_zero_of_a_root(name):
    options = {"dt": 0.002, "paths": 20_000, "seed": 2, "save_at": [2], "error": None}
    final = ed.simulate(square_root(), solver=name, **options).final_size("X")
    assert_within(final.mean, 0.1, final.mean_se)


@pytest.mark.parametrize("name", ["reference:heun", "sdeint:srs2"])
def test_any_other_is_doubted_there_by_its_calculus_or_by_its_record(name):
    with warns_of(review.unsound_at_zero, states=["X"], solver=name):
        ed.simulate(square_root(), solver=name, dt=0.01, paths=10, seed=1, error=None)


def test_a_stratonovich_solver_is_not_doubted_away_from_zero():
    ed.simulate(outbreak(1000, t_end=5), solver="reference:heun", paths=5, seed=1)


def test_a_rate_that_drains_an_empty_state():
    def vaccination(rate):
        start = {"S": 10_000, "V": 0}
        return ed.Model.from_transitions([("S", "V", rate)], initial=start, t_end=365)

    for model in (drained := vaccination(lambda t, x, p: 100), drained.deterministic()):
        with warns_of(review.drained_when_empty, states=["S"]):
            ed.simulate(model, paths=5, seed=1)
    ed.simulate(drained, t_end=80, paths=5, seed=1)
    advised = vaccination(lambda t, x, p: 100 * x.S / (x.S + 1)).deterministic()
    assert ed.simulate(advised).final_size("V").mean == pytest.approx(10_000)


def test_noise_that_breaks_a_total():
    model = ed.Model(
        lambda t, x, p: [-x.S, x.S],
        lambda t, x, p: [[-p.sigma], [p.sigma]],
        initial={"S": 0.5, "R": 0.5},
        parameters={"sigma": 0.05},
        nonnegative=True,
    )
    for verb in (
        ed.simulate,
        ed.summarize,
        functools.partial(ed.sweep, parameters={"sigma": [0.05]}),
    ):
        with warns_of(review.far_below_zero, cause="model"):
            assert verb(model, paths=50, seed=1).diagnostics["warned"]
    ed.simulate(model.with_parameters(sigma=1e-4), paths=50, seed=1)


def test_a_low_count_that_decides_the_outcome_is_warned_of():
    with pytest.warns(ed.SimulationWarning, match="under 10 individuals.*jumps:exact"):
        ed.simulate(outbreak(1, t_end=30), paths=5, seed=1, error=0.1)


def test_a_low_count_at_the_end_is_noted_and_a_crowd_is_not():
    def run(cases, **keywords):
        return ed.simulate(outbreak(cases), paths=5, seed=1, **keywords)

    assert "I" in note_of(run(1000, t_end=200), review.few_individuals)["states"]
    assert not notes_of(run(1000, t_end=50), review.few_individuals)
    assert note_of(run(1, error=None), review.few_individuals)["states"] == ("I",)


def test_increments_that_are_not_brownian():
    generator, model, dt = np.random.default_rng(1), ed.catalog["gbm"], 0.001
    normals = generator.standard_normal((20, 1000, 1))
    counts = generator.poisson(2 * dt, normals.shape) * 0.1
    with warns_of(increments.increments_not_normal, solver="compiled:milstein"):
        ed.simulate(model, increments=counts)
    with warns_of(increments.increments_of_wrong_variance) as found:
        ed.simulate(model.with_parameters(sigma=0.01), increments=normals)
    assert_within(found["variance"] * dt, 1, (2 / normals.size) ** 0.5)
    ed.simulate(model, increments=counts, solver="compiled:euler")
    for fine in (normals * dt**0.5, np.sign(normals) * dt**0.5, 0 * normals):
        ed.simulate(model, increments=fine)


def test_each_task_is_sent_only_its_own_increments():
    import cloudpickle

    class Weighing(ThreadPoolExecutor):
        sent = 0

        def submit(self, *arguments):
            self.sent += len(cloudpickle.dumps(arguments))
            return super().submit(*arguments)

    dW = np.random.default_rng(1).normal(0, 0.1, (8192, 100, 1))
    options = {"increments": dW, "seed": 1, "save_at": [1], "error": None}
    with Weighing(2) as executor:
        far = ed.simulate(ed.catalog["gbm"], executor=executor, **options)
    assert executor.sent < 1.1 * dW.nbytes
    assert np.array_equal(far.values, ed.simulate(ed.catalog["gbm"], **options).values)


def test_a_time_that_was_not_saved_gets_the_save_at_that_gives_it():
    model = ed.catalog["ou"]
    with pytest.raises(ed.EpidriftError, match=r"save_at=\[30\]"):
        ed.simulate(model, t_end=365, paths=2, error=None).summary(at=[30])
    assert len(ed.simulate(model, t_end=365, paths=2, error=None, save_at=[30]).summary(at=[30]))
