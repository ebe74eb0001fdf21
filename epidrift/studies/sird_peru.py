"""Quispe and Rubio (2024): SIRD for COVID-19 in Peru, by three numerical methods."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from epidrift.adapters.stepper import Stepper
from epidrift.experiments.ensembles.results.ensemble import Ensemble
from epidrift.experiments.ensembles.simulate import simulate
from epidrift.experiments.fitting import estimate_rates
from epidrift.experiments.threshold import threshold
from epidrift.experiments.validation.convergence import convergence
from epidrift.models.catalog import catalog
from epidrift.reports.figures import studies as draw
from epidrift.studies.study import Estimate, Study

SIRD = catalog["sird-peru"]
POPULATION, STEP = 32_625_948, 0.01
START, END = pd.Timestamp("2020-03-17"), pd.Timestamp("2020-09-30")
DAILY = 0.9
"""A series that has this share of the days can settle a mean of daily rates."""
METHODS = {"Euler": "compiled:euler", "Milstein": "compiled:milstein", "RK4": "reference:rk4"}
PRINTED_RATES = {
    "transmission": (4.244e-9, 5e-13),
    "recovery": (4.576e-2, 5e-6),
    "mortality": (1.990e-3, 5e-7),
}
# The source's Table 2, from the reports of Peru's health ministry. S is the rest of the population.
TABLE_2 = pd.DataFrame(
    [
        (0, "03-05", 0, 0, 0),
        (1, "03-06", 1, 0, 0),
        (12, "03-17", 116, 0, 1),
        (26, "03-31", 630, 394, 41),
        (27, "04-01", 829, 447, 47),
        (33, "04-07", 1734, 1100, 120),
        (40, "04-14", 7204, 2869, 230),
        (47, "04-21", 10_371, 6982, 484),
        (56, "04-30", 25_520, 10_405, 1051),
        (57, "05-01", 28_206, 11_129, 1124),
        (71, "05-15", 54_956, 27_147, 2392),
        (87, "06-01", 96_898, 68_507, 4634),
        (117, "07-01", 100_372, 178_245, 9860),
        (148, "08-01", 111_940, 290_835, 19_408),
        (179, "09-01", 154_001, 480_177, 29_259),
        (208, "09-30", 95_234, 690_528, 32_535),
    ],
    columns=["day", "date", "I", "R", "D"],
).assign(date=lambda table: pd.to_datetime("2020-" + table["date"]))


def run(study: Study, cases: pd.DataFrame | None = None) -> None:
    """The study, on a daily series if one is given, and else on the source's Table 2."""
    counts = TABLE_2.set_index("date")
    sparse = pd.DataFrame(
        {"confirmed": counts.I + counts.R + counts.D, "recovered": counts.R, "deaths": counts.D}
    )
    rates = estimate_rates(
        sparse if cases is None else cases, population=POPULATION, start=START, end=END
    )
    # Here the time goes into steps and not paths, so less effort lengthens the step too.
    dt = 1 / round(np.clip(study.effort, 0.1, 1) / STEP)
    without_noise(study)
    three_methods(study, dt)
    what_rk4_converges_to(study)
    noise_levels(study, dt)
    against_the_data(study, rates, given=cases is not None)


def labels(state: str) -> dict[str, str]:
    return {"xlabel": "time (days)", "ylabel": f"{state} (people)"}


def without_noise(study: Study) -> None:
    """R0, the peak and the final sizes of the ODE."""
    ode = simulate(SIRD.deterministic(), dt=0.1, save_at=0.1, seed=study.seed)
    figures = {
        "R0": threshold(SIRD, infected="I").r0,
        "peak of I": ode.peak_size("I").mean,
        "day of the peak": ode.peak_time("I").mean,
    } | {f"{state} on day 365": ode.final_size(state).mean for state in SIRD.states}
    study.section(
        "Without noise",
        figures=[functools.partial(ode.plot, paths=1)],
        ode={"quantity": list(figures), "value": list(figures.values())},
    )


def drift(x: Any, p: Any) -> Any:
    S, I, _, _ = x
    infection = p.lam * S * I
    return np.array([-infection, infection - (p.gamma + p.mu) * I, p.gamma * I, p.mu * I])


def intensities(p: Any) -> Any:
    return np.array([p[f"sigma_{state}"] for state in "SIRD"])


def milstein_listing(t: Any, x: Any, p: Any, dt: Any, dW: Any) -> Any:
    """The source's Milstein program. All states share one noise, and I's drift lacks its dt."""
    sigma, shared = intensities(p), dW[0]
    change = drift(x, p) * np.array([dt, 1, dt, dt])
    return x + change + sigma * x * shared + sigma**2 * x * (shared**2 - dt) / 2


def runge_kutta(x: Any, p: Any, dt: Any, shocks: Sequence[Any]) -> Any:
    """The classical tableau for drift and noise, with the noise of stages 2 to 4 and the sum."""
    stages = [np.array(list(x))]
    for reach, shock in zip((0.5, 0.5, 1), shocks, strict=False):
        stages.append(x + reach * (drift(stages[-1], p) * dt + intensities(p) * stages[-1] * shock))
    slopes = [drift(y, p) * dt + intensities(p) * y * shocks[-1] for y in stages]
    return x + (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3]) / 6


def rk4_listing(t: Any, x: Any, p: Any, dt: Any, dW: Any) -> Any:
    """The source's RK4 program. dW gets a second √dt, and goes to the stages, not the states."""
    return runge_kutta(x, p, dt, [dW[stage] * np.sqrt(dt) for stage in (1, 2, 3, 3)])


def rk4_uncorrected(t: Any, x: Any, p: Any, dt: Any, dW: Any) -> Any:
    """Equations 12 and 13 as they stand."""
    return runge_kutta(x, p, dt, [np.array(list(dW))] * 4)


def relative_gap(first: Ensemble, second: Ensemble) -> Estimate:
    """Each path's largest difference in any state, as a share of that state's peak on the path."""
    gaps = np.abs(first.values - second.values).max(axis=1) / second.values.max(axis=1)
    return Estimate.mean(gaps.max(axis=1))


def three_methods(study: Study, dt: float) -> None:
    """Euler, Milstein and RK4 on one noise, and the source's listings of the last two."""
    listings = {"Milstein listing": milstein_listing, "RK4 listing": rk4_listing}
    solvers = METHODS | {name: Stepper(step) for name, step in listings.items()}
    runs = {
        name: simulate(SIRD, dt=dt, paths=50, seed=study.seed, solver=solver, save_at=1, error=None)
        for name, solver in solvers.items()
    }
    t, ode = runs["Euler"].t, dict(zip(SIRD.states, runs["Euler"].ode.T, strict=True))
    for name in ("Euler", "RK4"):
        text = f"Their orders make {name} and Milstein differ visibly: relative gap on one noise"
        study.claim(text, relative_gap(runs[name], runs["Milstein"]), low=0.05, decisive=dt == STEP)
    for name in ("RK4", "RK4 listing"):
        gap = Estimate.mean(np.abs(runs[name]["R"][:, -1] / ode["R"][-1] - 1))
        text = f"{name} follows the ODE: relative gap in R on day 365"
        study.claim(text, gap, high=0.2, decisive=dt == STEP, variant=name == "RK4")

    def first_path(state: str) -> draw.Drawing:
        lines = {name: runs[name][state][0] for name in METHODS}
        return draw.overlay(t, lines, ode[state], **labels(state))

    def all_paths(names: Sequence[str]) -> Any:
        panels = {
            f"{name}: {state}": draw.paths(
                t, {"50 paths": runs[name][state]}, ode[state], state, **labels(state)
            )
            for state in SIRD.states
            for name in names
        }
        return draw.panels(panels)

    study.section(
        "Three methods on one noise",
        "Every method gets the same Brownian motions.",
        f"The step is {dt:g} days. The claims about the methods need the source's, {STEP:g}.",
        figures=draw.panels({state: first_path(state) for state in SIRD.states}),
    )
    study.section("Fifty paths of each method", figures=all_paths(list(METHODS)))
    study.section(
        "The printed programs",
        "The Milstein listing shares one noise among the states, and drops dt from the drift of "
        "I. The RK4 listing multiplies dW by √dt again, and gives its components to the stages in "
        "place of the states. The table measures the noise in the daily changes of log S and "
        "log R over the last 50 days. The model has 0.05 in each, with no correlation.",
        figures=all_paths(list(listings)),
        programs=[{"program": name} | signature(paths) for name, paths in runs.items()],
    )


def signature(paths: Ensemble) -> dict[str, float]:
    """The size of a program's noise, its correlation between states, and the peak of I."""
    S, R = (np.diff(np.log(paths[state][:, -51:])) for state in "SR")
    correlations = [np.corrcoef(pair)[0, 1] for pair in zip(S, R, strict=True)]
    return (
        Estimate.mean(np.sqrt((S**2).mean(axis=1))).columns("noise_in_S")
        | Estimate.mean(correlations).columns("correlation_of_S_and_R")
        | Estimate.mean(paths.peak_size("I").values).columns("peak_of_I")
    )


def what_rk4_converges_to(study: Study) -> None:
    """Which reading the source's tableau solves, and at what order."""
    shared: dict[str, Any] = {"paths": 200, "seed": study.seed}
    tableau = simulate(SIRD, dt=0.25, solver=Stepper(rk4_uncorrected), error=None, **shared)
    readings = {"Itô": SIRD, "Stratonovich": SIRD.interpreted_as("stratonovich")}
    gaps = {
        name: relative_gap(
            tableau, simulate(model, dt=0.25, solver="reference:heun", error=None, **shared)
        )
        for name, model in readings.items()
    }
    study.claim("The RK4 tableau solves the Itô equation: relative gap", gaps["Itô"], high=0.01)

    found = convergence(SIRD, solvers=[METHODS["RK4"]], dts=[1, 0.5, 0.25, 0.125], **shared)
    order = Estimate.order(found, METHODS["RK4"])
    study.claim("The strong order of RK4", order, printed=1.5, within=0.15)
    study.section(
        "What RK4 converges to",
        "A tableau adds κ Σ (Dg) g to the drift, where κ = Σ q Γ. For RK4, κ is 1/2, which makes "
        "the Stratonovich equation. The solver reference:rk4 takes that term off first. The table "
        "gives the gap from the source's tableau, with its noise mended, to each reading, "
        "as Heun's method solves it.",
        figures=[found.plot],
        tableau=[{"reading": name} | gap.columns("relative_gap") for name, gap in gaps.items()],
    )


def noise_levels(study: Study, dt: float) -> None:
    """The spread of the total and of R, at four levels of noise."""
    rows, panels = [], {}
    for sigma in (0.005, 0.02, 0.05, 0.1):
        model = SIRD.with_parameters(**{f"sigma_{state}": sigma for state in SIRD.states})
        paths = simulate(
            model, dt=dt, paths=study.paths(4000), seed=study.seed, save_at=5, error=None
        )
        panels[f"σ = {sigma}"] = paths.plot
        total, recovered = paths.values[:, -1].sum(axis=1) / POPULATION, paths["R"][:, -1]
        rows.append(
            {"sigma": sigma}
            | Estimate.mean(total).columns("mean_total")
            | Estimate.quantile(total, 0.05).columns("total_q05")
            | Estimate.quantile(total, 0.95).columns("total_q95")
            | Estimate.mean(recovered).columns("mean_of_R")
            | Estimate.quantile(recovered, 0.5).columns("median_of_R")
        )
    study.section(
        "Other noise levels",
        "Each state has its own noise, so the total is conserved only in the mean. The table is "
        "for day 365, with the total as a multiple of the population.",
        figures=draw.panels(panels),
        noise_levels=rows,
    )


def against_the_data(study: Study, rates: Any, given: bool) -> None:
    """The printed rates, against rates from the counts and against the reported deaths."""
    days = (END - START).days
    daily = len(rates.table) > DAILY * days
    origin = f"{len(rates.table)} dates" + ("" if daily else ", too few to settle it")
    for name, (printed, rounding) in PRINTED_RATES.items():
        text = f"The {name} rate of Table 3, from {origin}"
        study.claim(text, getattr(rates, name), printed=printed, within=rounding, decisive=daily)

    odes = {
        name: simulate(model.deterministic(), t_end=days, dt=1, seed=study.seed)
        for name, model in {"printed rates": SIRD, "rates found here": rates.model()}.items()
    }
    reported, modelled = TABLE_2["D"].iloc[-1], odes["printed rates"].final_size("D").mean
    text = "The printed rates describe the data: deaths by 30 September, within a factor of 2"
    study.claim(text, modelled, low=reported / 2, high=2 * reported)
    elapsed = (TABLE_2["date"] - TABLE_2["date"][0]).dt.days
    wrong = (TABLE_2["day"] != elapsed).sum()
    study.claim("Table 2's day numbers fit its dates: rows that do not", wrong, low=0, high=0)

    data = rates.table.set_axis((rates.table.index - START).days)
    starts = dict(zip(odes, (0, (data["I"] > 0).idxmax()), strict=True))
    panels = {
        state: draw.against_data(
            state,
            data[state][data[state] > 0],
            {
                name: pd.Series(ode[state][0], starts[name] + ode.t).iloc[1:]
                for name, ode in odes.items()
            },
            **labels(state) | {"xlabel": "days from 17 March 2020", "yscale": "log"},
        )
        for state in "IRD"
    }
    study.section(
        "The model against the data",
        "The rates are means of central differences from 17 March to 30 September 2020, over "
        + ("the series that was given." if given else "Table 2. Give a daily series with --data."),
        *rates.notes,
        figures=draw.panels(panels | {"Rates by date": rates.plot}),
        rates=[
            {"rate": name, "printed": printed, "computed": getattr(rates, name)}
            for name, (printed, _) in PRINTED_RATES.items()
        ],
        table_2=TABLE_2.assign(day_by_date=elapsed),
    )
