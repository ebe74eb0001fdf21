"""What must hold of a generated model. A check raises an AssertionError if it does not."""

import functools
import math
import tempfile
import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epidrift as ed
from epidrift.adapters import registry
from epidrift.experiments.validation.compare.individuals import QUICK, IndividualsCheck
from tests.generated import oracle, respellings
from tests.generated.models import FORMS, generate

ROUNDING = 1e-6
"""Of a state's largest value. A square root near zero turns an error of 1e-13 into 3e-7."""
FALSE_ALARM = 1e-7
"""For each comparison of two laws. So 3,000 right models raise one less than once in 1,000 runs."""
PATHS_IN_LAW = 1200
SOLVERS = {
    "reference:euler": 12,
    "reference:heun": 5,
    "compiled:euler": 3,
    "compiled:milstein": 4,
    "diffrax:euler": 0.3,
    "diffrax:heun": 0.3,
    "diffrax:milstein": 0.3,
    "torchsde:euler": 0.4,
    "torchsde:heun": 0.6,
    "sdeint:euler": 0.4,
    "sdeint:heun": 0.6,
}
"""Those whose scheme the oracle has, with weights. The slow ones are chosen less often."""
EVERY_FIFTH = 5
"""Thresholds and summaries take as long as all else, so only so many models get each."""
IN_LOGS = 0.003
"""Of a state's size: Euler's strong error σ²√(hT/2) at σ = 0.15. Itô's term is σ²T/2 = 0.1."""
MOST_IMPLICIT_STATES = 64


def model_of(declaration):
    shared = "initial parameters t_start t_end nonnegative events outputs origin time_unit"
    keywords = {name: getattr(declaration, name) for name in shared.split()}
    if declaration.transitions:
        return ed.Model.from_transitions(declaration.transitions, **keywords)
    keywords |= {"calculus": declaration.calculus, "correlation": declaration.correlation}
    return ed.Model(declaration.drift, declaration.diffusion, **keywords)


def keywords_of(case, solver, paths=None):
    paths = paths or len(case.draws)
    draws = pd.DataFrame(case.draws * (paths // len(case.draws))) if case.draws[0] else None
    fixed = {"dt": case.dt, "seed": case.seed, "error": None, "force": True}
    return {"solver": solver, "paths": paths, "draws": draws, **fixed}


def simulate(case, model, solver, paths=None):
    keywords, spacing = keywords_of(case, solver, paths), case.saved[1] - case.saved[0]
    if case.resume_at is None:
        return ed.simulate(model, save_at=case.saved, **keywords)
    first = ed.simulate(model, t_end=case.resume_at, save_at=spacing, **keywords)
    if "through a file" not in case.features:
        return first.resume(t_end=case.declaration.t_end)
    with tempfile.TemporaryDirectory() as folder:
        first.save(file := Path(folder, "first.nc"))
        return ed.load(file).resume(t_end=case.declaration.t_end, model=model)


def total(values):
    """Over the components, as (paths, times)."""
    return values.reshape(*values.shape[:2], -1).sum(axis=2)


def assert_same_paths(found, expected, what):
    for name, values in expected.items():
        gap = np.abs(np.reshape(found[name], values.shape) - values).max()
        assert gap <= ROUNDING * max(np.abs(values).max(), 1), f"{what}: {name} is off by {gap:.3g}"


def assert_same_law(found, expected, what):
    """By the Kolmogorov–Smirnov test of each name's total, halfway and at the end."""
    for name, values in expected.items():
        times = [values.shape[1] // 2, -1]
        samples = (total(each)[:, times].round(6) for each in (found[name], values))
        chances = stats.ks_2samp(*samples, method="asymp").pvalue
        assert chances.min() > FALSE_ALARM / (2 * len(expected)), f"{what}: {name} has another law"


def assert_conserved(case, run):
    """Results show an overshoot as 0, so only runs that stay above zero are judged."""
    if case.conserved and not run.diagnostics["crossed_zero"]:
        people = case.declaration.parameters["N"] * math.prod(case.declaration.shapes["S"])
        gap = np.abs(sum(total(run[name]) for name in case.conserved) - people).max()
        assert gap <= ROUNDING * people, f"{run.solver}: the total is off by {gap:.3g}"


@dataclass
class Trial:
    """One generated model on one solver, and its checks."""

    number: int

    @functools.cached_property
    def case(self):
        return generate(self.number)

    @functools.cached_property
    def model(self):
        return model_of(self.case.declaration)

    @property
    def whole(self):
        return "individuals" in self.case.features

    @functools.cached_property
    def chosen_solver(self):
        """At random, among those that the oracle can follow on this model."""
        declaration, schemes = self.case.declaration, ("euler",)
        if self.whole:
            return "jumps:multinomial"
        if not declaration.transitions:  # The oracle's differences fail at a square root's zero.
            schemes += ("milstein",)
            if all(t % self.case.dt for t in declaration.jumps if t):  # See test_known_faults.py.
                schemes += ("heun",)
        names = [name for name in SOLVERS if name.endswith(schemes)]
        weights = np.array([SOLVERS[name] for name in names])
        return str(np.random.default_rng(self.number).choice(names, p=weights / weights.sum()))

    @property
    def solver(self):
        """The oracle has no Lévy areas."""
        has_areas = (
            self.chosen_solver == "compiled:milstein" and self.model.noise_class == "general"
        )
        return "compiled:euler" if has_areas else self.chosen_solver

    @functools.cached_property
    def run(self):
        return simulate(self.case, self.model, self.solver)

    @functools.cached_property
    def respelled(self):
        """In every way at once that keeps the numbering of the noise."""
        case = respellings.with_a_counter(generate(self.number, expanded=True))
        case = respellings.with_numbers(respellings.in_weeks(case))
        case = respellings.with_states_reversed(case)
        return case if self.whole else respellings.in_thousands(case)

    def by_name(self, run, people=1):
        declaration = self.case.declaration
        states = {name: people * run[name] for name in declaration.initial}
        return states | {name: run[name] for name in declaration.outputs}

    @property
    def checks(self):
        """Those that apply."""
        applies = {
            self.against_the_oracle: "rounded" not in self.case.features,
            self.conserving: bool(self.case.conserved),
            self.respelling: True,
            self.pairing: True,
            self.exact_jumps: self.whole,
            self.threshold: self.number % EVERY_FIFTH == 0,
            self.following: self.number % EVERY_FIFTH in (1, 4) and bool(self.run._replay),
            self.summary: self.number % EVERY_FIFTH == 1,
            self.logarithms: self.number % EVERY_FIFTH == 2 and "drift" in self.case.features,
            self.likelihood: self.number % EVERY_FIFTH == 4,
            self.implicit_steps: self.number % EVERY_FIFTH == 3 and not self.whole,
        }
        return [check for check in applies if applies[check]]

    def outcomes(self):
        """For the name of each check, None or what it raised."""
        found = {}
        for check in self.checks:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ed.SimulationWarning)  # The steps are long.
                try:
                    found[check.__name__] = check()
                except Exception as error:
                    found[check.__name__] = error
        return found

    def against_the_oracle(self):
        case, scheme = self.case, self.solver.partition(":")[2]
        paths = oracle.simulate(
            case.declaration, scheme, case.dt, case.saved, case.seed, case.draws
        )
        assert_same_paths(self.by_name(self.run), paths, self.solver)

    def conserving(self):
        assert_conserved(self.case, self.run)

    def respelling(self):
        case, model = self.respelled, model_of(self.respelled.declaration)
        if "rounded" in case.features:  # Who gets the odd individual follows the order of states.
            found = simulate(case, model, self.solver, PATHS_IN_LAW)
            expected = simulate(self.case, self.model, self.solver, PATHS_IN_LAW)
            assert_conserved(self.case, found)
            assert_same_law(self.by_name(found), self.by_name(expected), self.solver)
        else:
            people = 1 if self.whole else respellings.THOUSAND
            found = self.by_name(simulate(case, model, self.solver), people)
            assert_same_paths(found, self.by_name(self.run), self.solver)

    def pairing(self):
        """`scenarios` undoes a renumbering of the noise, so there the paths must be the same."""
        renumbered = respellings.renumbered(generate(self.number, expanded=True))
        models = {"as is": self.model, "renumbered": model_of(renumbered.declaration)}
        keywords = keywords_of(self.case, self.solver)
        for name, run in ed.scenarios(models, save_at=self.case.saved, **keywords).runs.items():
            assert_same_paths(self.by_name(run), self.by_name(self.run), f"the scenario {name}")

    def exact_jumps(self):
        """In law: against the direct method of `compare`, and respelled in every way."""
        case, exact = self.case, registry.find("jumps:exact", self.model.sde.equations)
        check = IndividualsCheck(self.model, case.saved[-1], 2 * case.dt, 0, case.seed, QUICK)
        verdict = check.judge(exact).verdict
        assert verdict.word == "agrees", verdict.reason
        expected = simulate(replace(case, resume_at=None), self.model, exact.name, PATHS_IN_LAW)
        other = replace(respellings.renumbered(self.respelled), seed=case.seed + 1)
        found = simulate(other, model_of(other.declaration), exact.name, PATHS_IN_LAW)
        for run in (expected, found):
            assert_conserved(case, run)
            assert not (run["I"] % 1).any(), "a count is not whole"
        assert_same_law(self.by_name(found), self.by_name(expected), exact.name)

    def logarithms(self):
        """Short steps in logs and plain ones approach the same paths.

        The median is judged, since a condition may fire a step apart on some path.
        """
        case = replace(self.case, dt=self.case.dt / 256)
        logs = model_of(case.declaration).in_logs()
        runs = (simulate(case, each, "compiled:rk4_euler") for each in (self.model, logs))
        plain, found = map(self.by_name, runs)
        for name, values in plain.items():
            gap = np.median(np.abs(found[name] - values))
            assert gap <= IN_LOGS * np.abs(values).max(), f"In logs, {name} is off by {gap:.3g}"

    def implicit_steps(self):
        if len(self.model.states) <= MOST_IMPLICIT_STATES:
            plain = simulate(self.case, self.model, "reference:implicit")
            compiled = simulate(self.case, model_of(self.case.declaration), "compiled:implicit")
            assert_same_paths(self.by_name(compiled), self.by_name(plain), "compiled:implicit")

    def following(self):
        """The paths are the same when they are solved again, and peaks lie above what was saved."""
        run, everyone = self.run, range(len(self.run.values))
        again = run._replay.saved(np.asarray, everyone).transpose(2, 0, 1)
        assert_same_paths(
            {"a state": again[..., : len(run.states)]}, {"a state": run.values}, "a replay"
        )
        finer = run._replay.pair()[1].saved(np.asarray, everyone)
        assert finer.transpose(2, 0, 1).shape == again.shape
        for name in [*run.states, *run.outputs]:
            peaks, seen = run.peak_size(name).values, run[name].max(axis=1)
            assert not (peaks < seen - 1e-6 * np.abs(seen) - 1e-9).any(), name

    def summary(self):
        """`summarize` keeps no paths, and must give their means."""
        case = self.case
        many = ed.summarize(self.model, save_at=case.saved, **keywords_of(case, self.solver))
        for name in self.model.states if self.run._replay else ():
            for ask in ("peak_size", "time_average"):
                found, expected = ({ask: getattr(r, ask)(name).mean} for r in (many, self.run))
                assert found == pytest.approx(expected, rel=1e-6, abs=1e-9, nan_ok=True), (
                    "summarize"
                )
        means = many.table.pivot(index="t", columns="state", values="mean")[list(self.model.states)]
        expected = {"a mean": self.run.values.mean(axis=0)}
        assert_same_paths({"a mean": means.to_numpy()}, expected, "summarize")

    def likelihood(self):
        """Without noise, the filter's means are those of SciPy's solution, which made the data.

        The fraction falls in the middle of a window.
        """
        declaration, saved = self.case.declaration, np.array(self.case.saved)
        timed = [event for event in declaration.events if event.at is not None]
        quiet = model_of(replace(declaration, events=timed)).deterministic()
        times, fall = np.append(quiet.t_start, saved[saved > quiet.t_start]), saved[-2:].mean()
        run = ed.simulate(quiet, save_at=[*times[:-1], fall, times[-1]], solver="scipy:dop853")
        infected = total(run["I"])[0]
        *whole, early, late = np.diff(infected)
        reports = {"new": [*whole, early + late / 4], "now": np.delete(infected, -2)[1:]}
        sd = 1e-3 * np.abs(infected).max()
        observe = {
            "new": ed.observe.Normal(
                "I", sd, fraction=lambda t, x, p: np.where(t < fall, 1, 0.25), increase=True
            ),
            "now": ed.observe.Normal("I", sd),
        }
        fitted = quiet.with_parameters(**self.model.parameters)
        found = ed.log_likelihood(fitted, pd.DataFrame(reports, times[1:]), observe)
        gap = 2 * len(times[1:]) * stats.norm.logpdf(0, 0, sd) - found
        assert abs(gap) < 1e-3, f"the log-likelihood is {gap:.3g} too low"

    def threshold(self):
        """Without noise and events, with which a growth rate takes seconds to simulate."""
        cases = self.case, respellings.renumbered(self.respelled)
        models = (model_of(replace(c.declaration, events=[])).deterministic() for c in cases)
        first, second = (ed.threshold(m, infected=self.case.infected, seed=1) for m in models)
        same = functools.partial(np.isclose, rtol=ROUNDING, atol=ROUNDING, equal_nan=True)
        assert same(first.r0, second.r0), f"R0 is {first.r0:.6g}, and respelled {second.r0:.6g}"
        rates = first.growth_rate, second.growth_rate / respellings.WEEK
        assert same(*rates), f"the growth rate is {rates[0]:.6g}, and respelled {rates[1]:.6g}"
        assert first.verdict == second.verdict, "the verdict changes"

        plain = respellings.with_a_drift(generate(self.number, expanded=True))
        others = {"with counters": respellings.with_counters_of_the_infected(plain)}
        if plain.conserved and not plain.features & {"migration", "Erlang chain"}:
            others = {
                "with N − I − R for S": respellings.with_a_remainder(others["with counters"]),
                "with a total in recovery": respellings.with_a_total_in_recovery(plain),
            }
        name = "SI"[self.number % 2]
        others[f"with a guard on {name}"] = respellings.with_a_guard(plain, name)
        for how, case in others.items():
            r0 = ed.threshold(model_of(case.declaration), infected=case.infected, seed=1).r0
            assert same(first.r0, r0), f"R0 is {first.r0:.6g}, and {how} {r0:.6g}"


def covering(among=1000):
    """Numbers that between them put every feature and check in every form, and use every solver.

    Some more leave each kind of event to round its individuals.
    """
    trials = list(map(Trial, range(among)))
    return list(dict.fromkeys([*_cover(trials, _pairings), *_cover(trials, _rounded_events)]))


def _pairings(trial):
    (form,) = trial.case.features.intersection(FORMS)
    names = {*trial.case.features, *(check.__name__ for check in trial.checks)}
    return {(form, name) for name in names} | {trial.chosen_solver}


def _rounded_events(trial):
    features = trial.case.features
    is_telling = "rounded" in features and trial.case.conserved
    return {name for name in features if is_telling and name.startswith("event_")}


def _cover(trials, traits):
    """Greedily, by what each adds for its cost, which grows with its patches."""
    unseen = {trial.number: traits(trial) for trial in trials}
    costs = {trial.number: 2 + math.prod(trial.case.declaration.shapes["S"]) for trial in trials}
    while any(unseen.values()):
        yield (best := max(unseen, key=lambda number: len(unseen[number]) / costs[number]))
        seen = unseen[best]
        unseen = {number: own - seen for number, own in unseen.items()}
