"""Whether the diffusion and multinomial steps hold, judged against the exact jump process."""

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver, refusal
from epidrift.engine.problem import EventError
from epidrift.errors import EpidriftError, positive_number
from epidrift.experiments.accuracy.checking import check_step
from epidrift.experiments.accuracy.pilot import finest_solver
from epidrift.experiments.accuracy.stepping import StepCheck, Stepping
from epidrift.experiments.dynamics.ode import ode_solution
from epidrift.experiments.ensembles.jumps import obstacle_to_direct, simulate_jumps
from epidrift.experiments.ensembles.results.ensemble import Ensemble, ensemble_of
from epidrift.experiments.ensembles.running.paths import solve_paths
from epidrift.experiments.ensembles.running.setup import Setup
from epidrift.experiments.ensembles.simulate import simulate
from epidrift.experiments.individuals import MOST_JUMPS, admit, expected_jumps
from epidrift.experiments.low_counts import LOW_COUNT, driving_states
from epidrift.experiments.settings import (
    DEFAULT_ERROR,
    accepted_error,
    choose_seed,
    horizon,
    path_count,
    save_times,
    saves_asked,
)
from epidrift.experiments.validation.jumps.judging import (
    DIFFUSION,
    EXACT,
    FINER,
    MULTINOMIAL,
    JumpLaw,
    Method,
    cost_of_jumps,
)
from epidrift.experiments.validation.jumps.result import JumpComparison
from epidrift.models.calendar import has_dates
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.notes import Wording, note
from epidrift.progress import announced

_PATHS, _STEPS = 20_000, 4000
_MOST_UNASKED = 10**10
"""The jumps that are run where the user has not chosen the paths. They take minutes."""
_FEW, _MANY = LOW_COUNT / 3, 3 * LOW_COUNT
"""The counts between which an outbreak takes off."""


@note
def not_run(jumps: float) -> Wording:
    return f"They were not run, since that would take about {jumps:.1g} events."


@note
def method_refused(reason: str) -> Wording:
    return f"They are refused: {reason}"


@announced("compare_jumps")
def compare_jumps(
    model: Model,
    *,
    t_end: float | None = None,
    dt: float | None = None,
    paths: int | None = None,
    seed: int | None = None,
    save_at: Any = None,
    tolerance: float = 0.05,
    error: float | None = DEFAULT_ERROR,
    workers: int | None = None,
) -> JumpComparison:
    """Which of exact jumps, multinomial steps and the diffusion is the cheapest that will do.

    Use it when counts can be small, to learn whether the SDE is still a fair approximation.

    A method holds if no probability P(state ≤ n) differs from the jumps' by over `tolerance`.

    Args:
        dt: The step of both approximations. By default t_end / 4000, or as `error` needs.
        paths: Of each process. By default 20,000.
        save_at: The times to compare at. By default the four quarters of the horizon, and two
            as the outbreak takes off if only those show the diffusion wrong.
        error: The bias to accept from that step, as for `simulate`.

    Example:
        >>> sir = ed.catalog["sir-demographic"]
        >>> found = ed.compare_jumps(sir, t_end=5, paths=500, seed=1, error=None)
        >>> list(found.methods.index)
        ['jumps:exact', 'jumps:multinomial', 'diffusion']
    """
    t_end, seed = horizon(model, t_end), choose_seed(seed)
    tolerance, error = positive_number("tolerance", tolerance), accepted_error(error)
    save_at = saves_asked(model, save_at, has_dates(t_end))
    quarters = model.t_start + (t_end - model.t_start) * np.array([0.25, 0.5, 0.75, 1])
    times = save_times(t_end, quarters if save_at is None else save_at, model.t_start)
    if not model.sde.equations.transitions:
        raise EpidriftError(obstacle_to_direct(model))
    most_jumps = _MOST_UNASKED if paths is None else MOST_JUMPS
    paths = path_count(model, paths, _PATHS)
    experiment = _Experiment(
        model, dt, paths, most_jumps, seed, tolerance, error, workers, t_end, times
    )
    found = experiment.result()
    # All paths may have taken off by the first quarter, and forgotten how.
    if save_at is None and found.verdict != "does not hold" and (early := _take_off(model, t_end)):
        with warnings.catch_warnings(action="ignore"):
            at_first = replace(experiment, t_end=early[-1], times=np.array(early)).result()
            if at_first.verdict == "does not hold":
                found = replace(experiment, times=np.union1d(times, early)).result()
    return found


def _take_off(model: Model, t_end: float) -> list[float]:
    """The times between which the first state that sets a rate grows out of low counts.

    They are read from the ODE. There are none if no state does so.
    """
    t, spans = np.linspace(model.t_start, t_end, _STEPS + 1), []
    for x in ode_solution(model, t, warn=False).T[driving_states(model.sde.equations)]:
        was_few = np.logical_or.accumulate(x < _FEW)
        if (grown := was_few & (x >= _MANY)).any():
            spans.append([t[(was_few & (x >= _FEW)).argmax()], t[grown.argmax()]])
    return sorted(set(min(spans, default=[])))


@dataclass(frozen=True, eq=False)
class _Experiment:
    """The checked arguments of `compare_jumps`, and the runs that they call for.

    Beyond `most_jumps` over all paths, short multinomial steps stand in for exact jumps.
    """

    model: Model
    dt: float | None
    paths: int
    most_jumps: int
    seed: int
    tolerance: float
    error: float | None
    workers: int | None
    t_end: float
    times: Array

    def result(self) -> JumpComparison:
        """Run the jump process and its two approximations, and judge those by it."""
        equations = self.model.sde.equations
        exact, multinomial = registry.find(EXACT, equations), registry.find(MULTINOMIAL, equations)
        admit([self.model], multinomial, self.t_end, self.paths)
        refused = {
            s.name: f"{no.reason}." for s in (exact, multinomial) if (no := refusal(s, equations))
        }
        runs: dict[str, Ensemble] = {}
        if MULTINOMIAL not in refused:
            try:
                with warnings.catch_warnings(action="ignore"):  # They stay among its notes.
                    runs[MULTINOMIAL], _ = self._stepped(multinomial)
            except EventError as failure:
                refused[MULTINOMIAL] = str(failure)
        if len(refused) == 2:
            reasons = " ".join(f"{name} is refused: {reason}" for name, reason in refused.items())
            raise EpidriftError(f"There is no jump process to compare with. {reasons}")

        jumps = expected_jumps(self.model, self.t_end)
        methods = {EXACT: Method(EXACT, "holds", cost_of_jumps(jumps, len(equations.transitions)))}
        if EXACT in refused or (MULTINOMIAL in runs and jumps * self.paths > self.most_jumps):
            law = self._limit_of_short_steps(runs[MULTINOMIAL])
            methods[EXACT] = methods[EXACT]._replace(notes=(not_run(jumps * self.paths),))
        else:
            runs[EXACT] = self._exact_jumps()
            law = JumpLaw.of(runs[EXACT], self.tolerance).solved(self.model)
        runs[DIFFUSION] = self._diffusion(law)

        work = (self.t_end - self.model.t_start) * len(self.model.sources)
        for name, reason in refused.items():
            methods[name] = Method(name, "refused", notes=(method_refused(reason),))
        if MULTINOMIAL in runs:
            methods[MULTINOMIAL] = law.method(runs[MULTINOMIAL], work, may_shorten=self.dt is None)
        methods[DIFFUSION] = law.method(runs[DIFFUSION], work)
        options = self._shared | {"dt": self.dt, "tolerance": self.tolerance, "error": self.error}
        return JumpComparison(self.model, law, runs, methods, options)

    @property
    def _shared(self) -> dict[str, Any]:
        """The keywords that all runs have in common."""
        return {
            "t_end": self.t_end,
            "paths": self.paths,
            "seed": self.seed,
            "save_at": self.times.tolist(),
        }

    def _stepped(self, solver: Solver, automatic: bool = False) -> tuple[Ensemble, StepCheck]:
        """A run with a checked step. Low counts are not warned of, as they are what is judged."""
        model, workers = self.model, self.workers
        asked = Stepping(solver, self.t_end, self.dt, self.times.tolist(), t_start=model.t_start)
        usual_dt = (self.t_end - model.t_start) / _STEPS
        check = check_step(
            [model], asked, self.error, automatic=automatic, usual_dt=usual_dt, workers=workers
        )
        setup = Setup([model], check, self.paths, self.seed, is_chosen=not self.dt, workers=workers)
        (found,) = solve_paths(setup, [(model, setup.noise(model))], note_low_counts=False)
        return ensemble_of(found, model), check

    def _exact_jumps(self) -> Ensemble:
        """The jump process by the direct method, or by rejection where that does not apply."""
        if obstacle_to_direct(self.model):
            return simulate(self.model, solver=EXACT, workers=self.workers, **self._shared)
        return simulate_jumps(self.model, workers=self.workers, **self._shared)

    def _limit_of_short_steps(self, coarse: Ensemble) -> JumpLaw:
        """A stand-in for exact jumps, from multinomial steps that are shorter and independent."""
        dt = coarse.settings["dt"] / FINER
        finer: dict[str, Any] = self._shared | {"dt": dt, "seed": self.seed ^ 1}
        fine = simulate(self.model, solver=MULTINOMIAL, error=None, workers=self.workers, **finer)
        return JumpLaw.of(fine, self.tolerance, coarse)

    def _diffusion(self, law: JumpLaw) -> Ensemble:
        """The diffusion by the default solver or, if only that is at fault, by the best one."""
        equations = self.model.sde.equations
        run, check = self._stepped(registry.find("auto", equations), automatic=True)
        # Among very many, even a small error in the drift is wide beside the spread.
        many = not (check.bias and check.bias.low_counts.decisive)
        finest = finest_solver(equations)
        may_improve = many and self.dt is None and finest is not check.stepping.solver
        if may_improve and law.verdict(run) == "does not hold":
            with warnings.catch_warnings(action="ignore"):
                better, _ = self._stepped(finest)
            if law.verdict(better) != "does not hold":
                return better
        return run
