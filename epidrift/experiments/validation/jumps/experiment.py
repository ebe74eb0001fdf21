"""Whether a diffusion approximation holds, judged against the exact jump process."""

import math
from typing import Any

import numpy as np
import pandas as pd

from epidrift.adapters import registry
from epidrift.engine.run import noise_for
from epidrift.errors import positive_number
from epidrift.experiments.ensembles.ensemble import Ensemble, ensemble_of
from epidrift.experiments.ensembles.jumps import simulate_jumps
from epidrift.experiments.ensembles.paths import solve
from epidrift.experiments.ensembles.simulate import path_count
from epidrift.experiments.ensembles.stepping import Stepping, check_step
from epidrift.experiments.settings import (
    DEFAULT_ERROR,
    accepted_error,
    choose_seed,
    horizon,
    save_times,
)
from epidrift.experiments.validation.jumps.result import JumpComparison
from epidrift.models.formulas.layout import Array
from epidrift.models.model import Model
from epidrift.progress import announced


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
    """Whether the diffusion approximation holds at this population size.

    It holds if no probability P(state ≤ n) differs from the jump process's by over `tolerance`.

    Args:
        dt: The step of the diffusion. By default t_end / 4000, or as `error` needs.
        paths: Of each process. By default 20,000.
        save_at: The times to compare at. By default the four quarters of the horizon.
        error: The bias to accept from the diffusion's step, as for `simulate`.
    """
    t_end, seed = horizon(model, t_end), choose_seed(seed)
    tolerance, paths = positive_number("tolerance", tolerance), path_count(model, paths, 20_000)
    span, save_at = t_end - model.t_start, model.calendar.times("save_at", save_at)
    quarters = model.t_start + span * np.array([0.25, 0.5, 0.75, 1])
    times = save_times(t_end, quarters if save_at is None else save_at, model.t_start)
    shared: dict[str, Any] = {
        "t_end": t_end,
        "paths": paths,
        "seed": seed,
        "save_at": times.tolist(),
    }
    error, solver = accepted_error(error), registry.find("auto", model.sde.equations)
    asked = Stepping(solver, t_end, dt, shared["save_at"], t_start=model.t_start)
    jumps = simulate_jumps(model, workers=workers, **shared)
    check = check_step([model], asked, error, automatic=True, usual_dt=span / 4000, workers=workers)
    noise = noise_for(model, seed, "levy" in check.stepping.solver.areas)
    diffusion = ensemble_of(
        solve(model, check, noise, paths, workers=workers, of_handfuls=False), model
    )
    table = _table(jumps, diffusion)
    excess, margin = table["distance"].max() - tolerance, table["margin"].iloc[0]
    verdict = "inconclusive" if abs(excess) < margin else "holds" if excess < 0 else "does not hold"
    options = shared | {"dt": dt, "tolerance": tolerance, "error": error}
    return JumpComparison(model, jumps, diffusion, table, verdict, options)


def _table(jumps: Ensemble, diffusion: Ensemble) -> pd.DataFrame:
    moments = ["mean", "mean_se", "sd", "sd_se"]
    exact, approximate = (
        table[table["state"].isin(jumps.states)].reset_index(drop=True)
        for table in (jumps.summary(), diffusion.summary())
    )
    parts = [
        exact.filter(["t", "date", "state"]),
        exact[moments].add_prefix("jump_"),
        approximate[moments].add_prefix("diffusion_"),
    ]
    samples = (
        each.values.transpose(1, 2, 0).reshape(len(exact), -1) for each in (jumps, diffusion)
    )
    margin = math.sqrt(math.log(2 * len(exact) / 0.05) / len(jumps.values))
    return pd.concat(parts, axis=1).assign(distance=list(map(_distance, *samples)), margin=margin)


def _distance(counts: Array, continuous: Array) -> float:
    """Kolmogorov and Smirnov's, with the diffusion rounded to whole individuals."""
    first, second = np.sort(counts), np.sort(np.rint(continuous))
    levels = np.unique(np.concatenate([first, second]))
    gaps = first.searchsorted(levels, "right") - second.searchsorted(levels, "right")
    return float(np.abs(gaps).max() / len(first))
