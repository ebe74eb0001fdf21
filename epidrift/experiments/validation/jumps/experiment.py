"""Whether the diffusion and multinomial steps hold, judged against the exact jump process."""

import functools
import warnings
from typing import Any

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver, refusal
from epidrift.engine.problem import EventError
from epidrift.engine.run import noise_for
from epidrift.errors import EpidriftError, positive_number
from epidrift.experiments.accuracy.pilot import finest_solver
from epidrift.experiments.accuracy.stepping import StepCheck, Stepping, check_step
from epidrift.experiments.dynamics.ode import ode_solution
from epidrift.experiments.ensembles.jumps import obstacle_to_direct, simulate_jumps
from epidrift.experiments.ensembles.results.ensemble import Ensemble, ensemble_of
from epidrift.experiments.ensembles.running.paths import solve
from epidrift.experiments.ensembles.simulate import path_count, simulate
from epidrift.experiments.individuals import MOST_JUMPS, admit, expected_jumps
from epidrift.experiments.low_counts import HANDFUL, driving_states
from epidrift.experiments.settings import (
    DEFAULT_ERROR,
    accepted_error,
    choose_seed,
    horizon,
    save_times,
)
from epidrift.experiments.validation.jumps.judging import (
    DIFFUSION,
    EXACT,
    FINER,
    MULTINOMIAL,
    Standard,
    cost_of_jumps,
    methods_table,
)
from epidrift.experiments.validation.jumps.result import JumpComparison
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.progress import announced

_MOST_UNASKED = 10**10  # jumps, which take minutes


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
    save_at = model.calendar.times("save_at", save_at)
    quarters = model.t_start + (t_end - model.t_start) * np.array([0.25, 0.5, 0.75, 1])
    times = save_times(t_end, quarters if save_at is None else save_at, model.t_start)
    if not model.sde.equations.transitions:
        raise EpidriftError(obstacle_to_direct(model))
    compared = functools.partial(_compared, model, dt, paths, seed, tolerance, error, workers)
    found = compared(t_end, times)
    # All paths may have taken off by the first quarter, and forgotten how.
    if save_at is None and found.verdict != "does not hold" and (early := _take_off(model, t_end)):
        with warnings.catch_warnings(action="ignore"):
            if compared(early[-1], np.array(early)).verdict == "does not hold":
                found = compared(t_end, np.union1d(times, early))
    return found


def _take_off(model: Model, t_end: float) -> list[float]:
    """When the first state that sets a rate grows out of a handful, without noise."""
    t, found = np.linspace(model.t_start, t_end, 4001), []
    for x in ode_solution(model, t, warn=False).T[driving_states(model.sde.equations)]:
        since = np.logical_or.accumulate(x < HANDFUL / 3)
        if (grown := since & (x >= 3 * HANDFUL)).any():
            found.append([t[(since & (x >= HANDFUL / 3)).argmax()], t[grown.argmax()]])
    return sorted(set(min(found, default=[])))


def _compared(
    model: Model,
    dt: float | None,
    asked_paths: int | None,
    seed: int,
    tolerance: float,
    error: float | None,
    workers: int | None,
    t_end: float,
    times: Array,
) -> JumpComparison:
    equations, span = model.sde.equations, t_end - model.t_start
    paths = path_count(model, asked_paths, 20_000)
    most_jumps = _MOST_UNASKED if asked_paths is None else MOST_JUMPS
    shared: dict[str, Any] = {"t_end": t_end, "paths": paths, "seed": seed}
    shared["save_at"] = times.tolist()
    exact, whole, smooth = (registry.find(name, equations) for name in (EXACT, MULTINOMIAL, "auto"))
    admit([model], whole, t_end, paths)

    def stepped(solver: Solver, automatic: bool = False) -> tuple[Ensemble, StepCheck]:
        asked = Stepping(solver, t_end, dt, shared["save_at"], t_start=model.t_start)
        check = check_step(
            [model], asked, error, automatic=automatic, usual_dt=span / 4000, workers=workers
        )
        noise = noise_for(model, seed, "levy" in check.stepping.solver.areas)
        found = solve(model, check, noise, paths, workers=workers, of_handfuls=False)
        return ensemble_of(found, model), check

    runs, each = dict[str, Ensemble](), expected_jumps(model, t_end)
    refused = {s.name: f"{no.reason}." for s in (exact, whole) if (no := refusal(s, equations))}
    if MULTINOMIAL not in refused:
        try:
            with warnings.catch_warnings(action="ignore"):  # They stay among its notes.
                runs[MULTINOMIAL], _ = stepped(whole)
        except EventError as failure:
            refused[MULTINOMIAL] = str(failure)
    if len(refused) == 2:
        reasons = " ".join(f"{name} is refused: {reason}" for name, reason in refused.items())
        raise EpidriftError(f"There is no jump process to compare with. {reasons}")

    own = {"verdict": "holds", "cost": cost_of_jumps(each, len(equations.transitions))}
    if EXACT in refused or (runs and each * paths > most_jumps):
        finer: Any = shared | {"dt": runs[MULTINOMIAL].settings["dt"] / FINER, "seed": seed ^ 1}
        jumps = simulate(model, solver=whole, error=None, workers=workers, **finer)
        standard = Standard.of(jumps, tolerance, runs[MULTINOMIAL])
        own["note"] = f"They were not run, since that would take about {each * paths:.1g} events."
    else:
        by_rejection = functools.partial(simulate, solver=exact)
        verb: Any = by_rejection if obstacle_to_direct(model) else simulate_jumps
        runs[EXACT] = verb(model, workers=workers, **shared)
        standard = Standard.of(runs[EXACT], tolerance)

    runs[DIFFUSION], check = stepped(smooth, automatic=True)
    # Among very many, even a small error in the drift is wide beside the spread.
    many, finest = not (check.bias and check.bias.handful.decisive), finest_solver(equations)
    astray = standard.verdict(runs[DIFFUSION]) == "does not hold"
    if astray and many and dt is None and finest is not check.stepping.solver:
        with warnings.catch_warnings(action="ignore"):
            better, _ = stepped(finest)
        if standard.verdict(better) != "does not hold":
            runs[DIFFUSION] = better

    work, rows = span * len(model.sources), {EXACT: {"solver": EXACT, **own}}
    for name in MULTINOMIAL, DIFFUSION:
        may_shorten = name == MULTINOMIAL and dt is None
        rows[name] = standard.row(runs[name], work, may_shorten) if name in runs else {}
    for name, reason in refused.items():
        rows[name] = {"solver": name, "verdict": "refused", "note": f"They are refused: {reason}"}
    options = shared | {"dt": dt, "tolerance": tolerance, "error": error}
    return JumpComparison(model, standard, runs, methods_table(rows), options)
