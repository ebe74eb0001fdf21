"""Dal Cin (2023): SIR with births, deaths and a noisy transmission rate."""

import functools
import itertools
from typing import Any

import numpy as np
import pandas as pd

from epidrift.experiments.distributions import linear_noise, stationary
from epidrift.experiments.ensembles.simulate import simulate
from epidrift.experiments.ensembles.summarize import summarize
from epidrift.experiments.threshold import threshold
from epidrift.experiments.validation.convergence import convergence
from epidrift.models.catalog import catalog
from epidrift.models.model import Model
from epidrift.reports.figures import studies as draw
from epidrift.studies.study import Estimate, Study

SIR = catalog["sir-vital"]
SCHEMES = {"Euler": "compiled:euler", "Milstein": "compiled:milstein"}
BY_7, BY_8 = "extinction, by (7)", "extinction, by large noise (8)"
# The source's discrepancies by Euler's method at β = 2, each from 100 paths.
PRINTED_DISCREPANCIES = {
    "S": [0.04451, 0.03904, 0.04305, 0.04569, 0.04308, 0.03951, 0.04453, 0.04096, 0.04662, 0.04259],
    "I": [0.03789, 0.03392, 0.04092, 0.04160, 0.03732, 0.03570, 0.03730, 0.03631, 0.03600, 0.03691],
}


def run(study: Study) -> None:
    thresholds(study)
    paths_and_densities(study)
    long_run(study)
    stationary_density(study)
    discrepancy(study)
    one_noise_or_two(study)
    strong_error(study)


def theorem(p: Any) -> str:
    """Which condition of Ji and Jiang's theorems holds, as the source states them."""
    loss, variance = p["mu"] + p["gamma"] + p["epsilon"], p["sigma"] ** 2
    free = p["Lambda"] / p["mu"]
    corrected = (p["beta"] * free - variance * free**2 / 2) / loss
    moderate = p["beta"] / free
    if corrected < 1 and variance <= moderate:
        return BY_7
    if variance > max(moderate, p["beta"] ** 2 / (2 * loss)):
        return BY_8
    return "persistence" if corrected > 1 and variance < moderate else "none"


def thresholds(study: Study) -> None:
    """The noise-corrected R0 and the equilibria, with paths wherever extinction is proved."""
    rows = []
    for beta, sigma, printed in [(2, 0.5, 0.9375), (2.1, 0.5, 0.9875), (3, 0.5, 1.4375), (3, 2, 0)]:
        model = SIR.with_parameters(beta=beta, sigma=sigma)
        found, p = threshold(model, infected="I"), model.parameters
        corrected = 1 + found.growth_rate / (p["mu"] + p["gamma"] + p["epsilon"])
        endemic = [
            f"({e.state['S']:.4g}, {e.state['I']:.4g})" for e in found.equilibria if e.stable
        ]
        rows.append(
            {"beta": beta, "sigma": sigma, "R0": found.r0, "corrected_R0": corrected}
            | {"growth_rate": found.growth_rate, "verdict": found.verdict, "theorem": theorem(p)}
            | {"stable_endemic_(S, I)": ", ".join(endemic) or "none"}
        )
        if printed:
            text = f"The noise-corrected R0 at β = {beta}"
            study.claim(text, corrected, printed=printed, within=5e-5)
        if theorem(p) in (BY_7, BY_8):
            late = simulate(
                model,
                t_end=400,
                dt=0.01,
                error=None,
                paths=study.paths(400),
                seed=study.seed,
                save_at=[200, 400],
            )
            slope = Estimate.mean(np.diff(np.log(late["I"])) / 200)
            study.claim(f"At β = {beta}, σ = {sigma}, I dies out: slope of log I", slope, high=0)
    study.section(
        "Thresholds and equilibria",
        "The disease-free equilibrium is (S, I) = (Λ/μ, 0). Noise lowers the growth rate of log I "
        "there, so the infection can die out although the ODE has a stable endemic equilibrium.",
        thresholds=rows,
    )


def paths_and_densities(study: Study) -> None:
    """The source's figures of paths, means and densities, below and above the threshold."""
    for beta in (2, 3):
        model = SIR.with_parameters(beta=beta)
        paths = simulate(model, paths=study.paths(10_000), seed=study.seed, save_at=0.05)
        panels: dict[str, draw.Drawing] = {
            "Ten paths": functools.partial(paths.plot, ["S", "I"], paths=10),
            "The mean against the ODE": functools.partial(paths.plot, ["S", "I"]),
        }
        for t in (2, 7):
            marginals = {state: paths.density(state, at=t) for state in "SI"}
            panels[f"Marginal densities at t = {t}"] = draw.densities(
                marginals, xlabel=SIR.state_unit
            )
            panels[f"Joint density at t = {t}"] = paths.density("S", "I", at=t, bins=40).plot
        study.section(f"Paths and densities at β = {beta}", figures=draw.panels(panels))


def long_run(study: Study) -> None:
    """Long-run means of S and I, against the bounds of equations 11 to 13."""
    paths = simulate(SIR, t_end=500, dt=0.01, error=None, paths=study.paths(1000), seed=study.seed)
    means = {state: Estimate.mean(paths.time_average(state, start=50).values) for state in "SI"}
    p = SIR.parameters
    growth, free = threshold(SIR, infected="I").growth_rate, p["Lambda"] / p["mu"]
    # Equations 11 to 13, where (μ + γ + ε)(corrected R0 − 1) is the growth rate.
    depletion = {n: growth / (p["beta"] - p["sigma"] ** n * free) for n in (2, 3)}
    least, share = growth / p["beta"], p["mu"] / (p["mu"] + p["gamma"] + p["epsilon"])
    mended = "equation 12 with σ²"
    bounds = [
        ("I", "equation 11", share * least, share * depletion[2]),
        ("S", "equation 12 as printed, with σ³", free - depletion[3], free - least),
        ("S", mended, free - depletion[2], free - least),
    ]
    for state, name, low, high in bounds:
        text = f"The long-run mean of {state} obeys {name}"
        study.claim(text, means[state], low=low, high=high, variant=name == mended)
    study.section(
        "Long-run means at β = 3",
        "Time averages from t = 50 to 500. Equation 12 has σ³ where its counterpart for I has σ².",
        long_run=[
            {"state": state, "bounds": name, "low": low, "high": high}
            | means[state].columns("mean")
            for state, name, low, high in bounds
        ],
    )


def stationary_density(study: Study) -> None:
    """The distribution that the paths settle to above the threshold."""
    found = stationary(SIR, states="I", paths=study.paths(10_000), seed=study.seed)
    normal = linear_noise(SIR).table.set_index("state").add_prefix("linear_noise_")
    panels = {f"Stationary density of {s}": functools.partial(found.plot, s) for s in "SI"}
    study.section(
        "The stationary density at β = 3",
        "One noise moves S and I along one line, so the density comes from paths. The linear noise "
        "approximation has nearly their spread, but not the fall in the mean of I.",
        figures=draw.panels(panels),
        stationary=found.table.join(normal, on="state"),
    )


def discrepancy(study: Study) -> None:
    """The source's measure of error, which does not fall with more paths or more steps."""

    def measure(beta: float, scheme: str, steps: int, paths: int) -> pd.DataFrame:
        model, dt = SIR.with_parameters(beta=beta), SIR.t_end / steps
        found = summarize(
            model, dt=dt, error=None, paths=paths, seed=study.seed, solver=SCHEMES[scheme]
        )
        rows = found.discrepancy().loc[["S", "I"], ["discrepancy", "discrepancy_se"]].reset_index()
        return rows.assign(beta=beta, scheme=scheme, steps=steps, paths=paths)

    by_beta = pd.concat(measure(beta, "Euler", 1000, study.paths(40_000)) for beta in (2, 2.1, 3))
    counts, steps = (10, 30, 100, 300, 1000, 3000), (100, 300, 1000, 3000, 10_000)
    refinements = {
        "paths": [(scheme, 1000, n) for scheme in SCHEMES for n in counts],
        "steps": [(scheme, n, study.paths(2000)) for scheme in SCHEMES for n in steps],
    }
    tables = {x: pd.concat(measure(2, *each) for each in runs) for x, runs in refinements.items()}
    panels = {
        f"{state}, against {x}": draw.curves(
            tables[x][tables[x]["state"] == state],
            x,
            "discrepancy",
            "scheme",
            xscale="log",
            ylim=(0, 0.08),
        )
        for x, state in itertools.product(tables, "SI")
    }
    study.section(
        "Discrepancy from the ODE",
        "The discrepancy is the largest over time of the mean of |X − ODE|. It is the distance "
        "between two models, so neither more paths nor more steps take it to zero. The figures "
        "are for β = 2, with two standard errors.",
        figures=draw.panels(panels),
        discrepancy=by_beta,
        against_paths=tables["paths"],
        against_steps=tables["steps"],
    )


def with_two_noises(model: Model) -> Model:
    """What the source's R call solves: its default gives each equation its own Brownian motion."""

    def drift(t: Any, x: Any, p: Any) -> Any:
        infection = p.beta * x.S * x.I
        return [p.Lambda - p.mu * x.S - infection, infection - (p.mu + p.gamma + p.epsilon) * x.I]

    def diffusion(t: Any, x: Any, p: Any) -> Any:
        return {"W1": {"S": -p.sigma * x.S * x.I}, "W2": {"I": p.sigma * x.S * x.I}}

    start = {state: model.initial[state] for state in "SI"}
    return Model(drift, diffusion, initial=start, parameters=model.parameters, t_end=model.t_end)


def one_noise_or_two(study: Study) -> None:
    """The source's table, against the model as written and as its R call solves it."""
    written, rows = SIR.with_parameters(beta=2), []
    for name, model in {"one noise": written, "two noises": with_two_noises(written)}.items():
        repeats = study.paths(80)
        paths = simulate(
            model, paths=100 * repeats, seed=study.seed, solver=SCHEMES["Euler"], error=None
        )
        row: dict[str, Any] = {"model": name}
        variant = model is not written
        for column, (state, printed) in enumerate(PRINTED_DISCREPANCIES.items()):
            distance = np.abs(paths[state] - paths.ode[:, column]).reshape(repeats, 100, -1)
            found, table = Estimate.mean(distance.mean(axis=1).max(axis=1)), Estimate.mean(printed)
            text = f"The mean discrepancy of {state} in the table, with {name}"
            # The source prints ten figures, and not their mean.
            low, high = (round(table.value, 4) + errors * table.se for errors in (-3, 3))
            study.claim(text, found, low=low, high=high, variant=variant)
            row |= found.columns(state)
        escapes = (paths["S"] + paths["I"] >= 1).any(axis=1)  # at the steps, as the source sees it
        share = Estimate.share(int(escapes.sum()), escapes.size)
        text = f"S + I ≤ 1 is invariant, with {name}: share that leave"
        study.claim(text, share, high=0.01, variant=variant)
        rows.append(row | share.columns("leave_the_set"))
    study.section(
        "One noise or two",
        "The equations have one Brownian motion, and the source's R call has two independent "
        "ones. Here each is run many times with 100 paths, as in the source's table (β = 2).",
        noises=rows,
    )


def strong_error(study: Study) -> None:
    """The true error of three schemes, which the source holds not to fall."""
    schemes = SCHEMES | {"RK4": "reference:rk4"}
    found = convergence(
        SIR,
        solvers=list(schemes.values()),
        dts=[SIR.t_end / (250 * 2**halvings) for halvings in range(6)],
        paths=study.paths(400),
        seed=study.seed,
    )
    errors = found.table[found.table["state"] == "I"]
    errors = errors.assign(
        scheme=errors["solver"].map({solver: name for name, solver in schemes.items()}),
        steps=(SIR.t_end / errors["dt"]).round().astype(int),
    )[["scheme", "steps", "strong_error", "strong_error_se", "seconds"]]
    orders = {name: Estimate.order(found, solver) for name, solver in schemes.items()}
    for name in SCHEMES:
        text = f"The problem is ill-conditioned, so {name}'s error does not fall: its order"
        study.claim(text, orders[name], high=0.1)
    axes: dict[str, Any] = {"xscale": "log", "yscale": "log"}
    panels = {
        "Strong error": draw.curves(
            errors, "steps", "strong_error", "scheme", ylabel="strong error in I", **axes
        ),
        "Run time": draw.curves(errors, "steps", "seconds", "scheme", ylabel="time (s)", **axes),
    }
    study.section(
        "The error of the solvers",
        "The strong error is the distance to a much finer solution on the same noise, here at "
        "β = 3. Euler and Milstein are compiled, and RK4 runs in NumPy.",
        figures=draw.panels(panels),
        orders=[{"scheme": name} | order.columns("order") for name, order in orders.items()],
        strong_errors=errors,
    )
