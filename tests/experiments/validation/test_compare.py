import dataclasses

import numpy as np
import problems
import pytest
from noted import note_of, warns_of
from problems import SOLVERS

import epidrift as ed
from epidrift.adapters import registry
from epidrift.experiments.diagnostics import overflowed
from epidrift.experiments.validation.compare.result import slow_near_boundary
from epidrift.experiments.validation.compare.verdicts import same_limit, same_scheme
from epidrift.experiments.validation.levels import coarsest_steps

# One solver of each kind from each library.
SOME = [
    "reference",
    "compiled",
    "diffrax:milstein",
    "diffrax:slowrk",
    "torchsde:heun",
    "sdeint:euler",
]


def row(result, solver):
    return result.table.set_index("solver").loc[solver]


def test_by_default_every_solver_that_applies_is_run(monkeypatch):
    """The README runs all the libraries' solvers, and `make bench` does on the whole catalogue."""
    kept = {name: s for name, s in registry._solvers.items() if not s.requires or name in SOME}
    monkeypatch.setattr(registry, "_solvers", kept)
    model = ed.catalog["sir-demographic"]
    result = ed.testing.assert_solvers_agree(model)
    ran = result.table[result.table["verdict"] == "agrees"]
    assert set(ran["solver"]) == {*problems.applicable(model), "jumps:exact", "jumps:multinomial"}
    assert (result.table["reason"] != "").all()


@pytest.mark.parametrize(
    ("name", "library"),
    [
        ("sird-peru", "diffrax:milstein"),
        ("sir-stratonovich", "diffrax:milstein"),
        ("sir-saturated", "torchsde:heun"),
        ("seir", "sdeint:euler"),
        ("seir-age", "diffrax:euler"),
        ("ou", "torchsde:heun"),
    ],
)
def test_the_other_catalogue_models_pass_and_one_scheme_agrees_to_rounding(name, library):
    # The references of these schemes run anyway, as their standards. One model gets the others too.
    solvers = ["compiled", library, *(["reference"] if name == "sir-stratonovich" else [])]
    table = ed.testing.assert_solvers_agree(ed.catalog[name], solvers=solvers).table
    same_scheme, twins = table[table["against"] != "the limit"], ("euler", "milstein", "implicit")
    assert set(same_scheme["solver"]) == {f"compiled:{each}" for each in twins} | {library}
    assert same_scheme["gap"].max() < 1e-10


@pytest.mark.parametrize("name", ["measles-pulse", "sir-switching"])
def test_the_catalogue_models_with_events_pass(name):
    assert ed.compare(ed.catalog[name], solvers="compiled:euler", seed=1).passed


def test_exploding_paths_are_reported_and_do_not_pass():
    with warns_of(overflowed):
        result = ed.compare(ed.catalog["sir-saturated-exp"], solvers="compiled", seed=1)
    assert not result.passed
    assert set(result.table["verdict"]) == {"inconclusive"}
    assert "explode" in str(result)
    assert "below zero" in str(result)


def test_torchsde_milstein_is_skipped_and_when_forced_disagrees():
    model, options = (
        ed.catalog["sir-stratonovich"],
        {"solvers": ["compiled:euler", "torchsde:milstein"]},
    )
    assert (
        row(ed.testing.assert_solvers_agree(model, **options), "torchsde:milstein")["verdict"]
        == "skipped"
    )
    with pytest.raises(AssertionError, match=r"torchsde:milstein +disagrees"):
        ed.testing.assert_solvers_agree(model, force=["torchsde:milstein"], **options)


def test_the_call_that_reproduces_a_comparison_forces_only_what_was_forced():
    solvers = ["reference:heun", "torchsde:reversible_heun"]
    result = ed.compare(ed.catalog["gbm"], solvers=solvers, force=solvers[:1], seed=1)
    assert list(result.table["verdict"]) == ["agrees", "skipped"]
    assert "force=['reference:heun']" in result._page().sections[-1].code


def test_the_reference_alone_does_not_pass():
    result = ed.compare(ed.catalog["gbm"], solvers="reference", seed=1)
    assert set(result.table["verdict"]) == {"agrees"}
    assert not result.passed


@pytest.mark.parametrize(
    ("record", "changes", "reason"),
    [
        ("reference:heun", {"calculus": "ito"}, "stalls"),
        ("reference:euler", {"strong_orders": {"scalar": 1.0}}, "too slowly"),
    ],
)
def test_a_wrong_limit_or_a_lost_order_disagrees(record, changes, reason):
    faulty = dataclasses.replace(SOLVERS[record], name="faulty", scheme=None, **changes)
    found = row(ed.compare(ed.catalog["gbm"], solvers=faulty, seed=1), "faulty")
    assert found["verdict"] == "disagrees"
    assert reason in found["reason"]


def test_a_program_that_is_off_by_a_billionth_disagrees_even_at_a_boundary():
    def prepare(problem):
        return SOLVERS["reference:euler"].prepare(
            dataclasses.replace(problem, values=problem.values * (1 + 1e-9))
        )

    model = ed.catalog["sir-demographic"].with_initial(S=999, I=1)
    faulty = dataclasses.replace(SOLVERS["compiled:euler"], name="faulty", prepare=prepare)
    result = ed.compare(model, solvers=["compiled", "torchsde:euler", faulty], seed=1)
    assert list(result.table["verdict"]) == ["agrees"] * 6 + ["disagrees"]


def test_amplified_rounding_is_allowed_only_on_the_paths_that_amplify_it():
    gaps, calm = np.array([1e-8, 1e-15, 1e-15]), np.full(3, 1e-13)
    assert same_scheme(gaps, np.array([1e-7, 1e-13, 1e-13]), "other").word == "agrees"
    assert same_scheme(gaps, np.array([1e-13, 1e-7, 1e-7]), "other").word == "disagrees"
    assert same_scheme(gaps, calm * 1e12, "other").word == "inconclusive"


def test_paths_at_a_boundary_may_converge_slowly_but_must_converge():
    dts, near = 2.0 ** -np.arange(4), np.arange(64) < 20
    for slope, word in ((0.3, "agrees"), (0.0, "disagrees")):
        gaps = dts[:, None] ** np.where(near, slope, 1.0)
        assert same_limit(dts, gaps, np.full(64, 1e-9), 1.0, near, noisy=True).word == word


def test_too_few_paths_or_an_unstable_step_is_inconclusive():
    stiff = ed.Model(lambda t, x, p: -1000 * x.X, lambda t, x, p: x.X, initial={"X": 1}, t_end=20)
    for model, options in ((ed.catalog["gbm"], {"paths": 2}), (stiff, {"dt": 0.1})):
        result = ed.compare(model, solvers="compiled:euler", seed=1, **options)
        assert list(result.table["verdict"]) == ["inconclusive"]


def test_a_model_without_noise_passes():
    solvers = ["reference", "compiled", "scipy:dop853"]
    assert ed.compare(ed.catalog["sir-vital"].deterministic(), solvers=solvers).passed


def test_the_report_puts_the_verdict_first_and_its_command_reproduces_it(tmp_path):
    model = ed.catalog["gbm"].with_parameters(mu=0.25)
    html = (
        ed.compare(model, solvers="compiled:euler", seed=5).report(tmp_path / "r.html").read_text()
    )
    places = [html.index(part) for part in ("Passed", "use compiled", "<img", "<details", "<table")]
    assert places == sorted(places)
    assert "epidrift compare gbm --set mu=0.25 --solvers compiled:euler --t-end 1.0 --dt" in html


def test_a_rate_that_jumps_inside_a_step_gets_no_solver_accused_but_a_wrong_one():
    model = ed.Model(
        lambda t, x, p: np.where(t > 7 * np.pi, -0.1, 0.1) * x.X,
        lambda t, x, p: 0.1 * x.X,
        initial={"X": 1},
        t_end=60,
    )
    faulty = dataclasses.replace(
        SOLVERS["reference:heun"], name="faulty", scheme=None, calculus="ito"
    )
    result = ed.compare(model, solvers=["reference:heun", "compiled:splitting", faulty], seed=1)
    assert list(result.table["verdict"]) == ["agrees", "agrees", "disagrees"]


def test_a_compartment_that_starts_empty_under_a_root_passes():
    model = ed.Model.from_transitions(
        [("E", "I", lambda t, x, p: 0.3 * x.E), ("I", None, lambda t, x, p: 0.2 * x.I)],
        initial={"E": 500, "I": 0},
    )
    result = ed.compare(model, solvers="compiled", seed=1)
    assert result.passed
    assert note_of(result, slow_near_boundary) == {"paths": 64}


def test_steps_meet_a_yearly_campaign_and_the_report_names_a_step():
    def drift(t, x, p):
        protected = np.where(t % 365 < 1, 0.7, 0) * x.S - 0.005 * (1 - x.S - x.I)
        return [-0.3 * x.S * x.I - protected, 0.3 * x.S * x.I - 0.2 * x.I + 1e-4]

    model = ed.Model(
        drift, lambda t, x, p: {"W": {"I": 0.05 * x.I}}, initial={"S": 0.9, "I": 0.01}, t_end=1095
    )
    result = ed.compare(model, solvers="compiled", paths=16, seed=1)
    assert result.passed
    assert result.table["gap"].max() < 0.01
    default = ed.simulate(model, paths=1)
    assert f"use {default.solver} with dt = {default.dt:.6g}" in " ".join(str(result).split())


def test_nothing_passes_at_steps_whose_paths_have_little_in_common():
    growth = ed.Model(lambda t, x, p: x.X, lambda t, x, p: 0.01 * x.X, initial={"X": 1}, t_end=10)
    result = ed.compare(growth, solvers="compiled:euler", dt=2, paths=16, seed=1)
    # Even at dt = 1/16, Euler falls short by 1 − exp(−10/32) = 27%.
    assert not result.passed
    assert "steps are too long" in result.table["reason"][0]
    assert "The verdict on reference:euler was in doubt" in " ".join(str(result).split())


def test_a_stiff_model_gets_a_stable_step_unless_a_solver_is_very_slow():
    stiff = ed.Model(lambda t, x, p: -23 * x.V, lambda t, x, p: 0.1, initial={"V": 1}, t_end=1095)
    assert 23 * 1095 / coarsest_steps(stiff, 1095, [SOLVERS["compiled:euler"]]) < 2
    assert coarsest_steps(stiff, 1095, [SOLVERS["sdeint:euler"]]) == 3840


def test_an_outbreak_from_one_case_in_a_million_passes():
    transitions = [
        ("S", "E", lambda t, x, p: 0.5 * x.S * x.I / 1e6),
        ("E", "I", lambda t, x, p: x.E / 5.2),
        ("I", "R", lambda t, x, p: 0.2 * x.I),
    ]
    start = {"S": 1e6 - 1, "E": 0, "I": 1, "R": 0}
    model = ed.Model.from_transitions(transitions, initial=start, t_end=365)
    assert ed.compare(model, solvers=["compiled:splitting", "compiled:rk4_euler"], seed=1).passed


def test_a_wrong_limit_at_the_zero_of_a_root_does_not_pass():
    drift, noise = (lambda t, x, p: 0.1 - x.X), (lambda t, x, p: np.sqrt(x.X))
    model = ed.Model(drift, noise, initial={"X": 0.1}, nonnegative=True, t_end=2)
    table = ed.compare(model, solvers="reference:heun", seed=1).table
    assert table["verdict"][0] == "inconclusive"
