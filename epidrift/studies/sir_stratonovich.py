"""Lanconelli and Mori (2022): one SIR model, read in Stratonovich's calculus and in Itô's."""

import functools
import warnings
from typing import Any

import numpy as np
import pandas as pd

from epidrift.errors import SimulationWarning
from epidrift.experiments.ensembles.results.ensemble import Ensemble
from epidrift.experiments.ensembles.simulate import simulate
from epidrift.experiments.sweep import sweep
from epidrift.experiments.threshold import threshold
from epidrift.models.catalog import catalog
from epidrift.models.model import Model
from epidrift.reports.figures import studies as draw
from epidrift.studies.study import Estimate, Study

SIR = catalog["sir-stratonovich"]
READINGS = {"Stratonovich": SIR, "Itô": SIR.interpreted_as("ito")}
MILSTEIN: dict[str, Any] = {"solver": "compiled:milstein", "dt": 0.01, "error": None}


def run(study: Study) -> None:
    six_panels(study)
    identities(study)
    long_run(study)
    wong_zakai(study)
    extinction_map(study)


def six_panels(study: Study) -> None:
    """The source's figure: paths of I below and above the threshold, and in both readings."""

    def panel(beta: float, models: dict[str, Model], paths: int = 1) -> draw.Drawing:
        runs = {
            name: simulate(
                model.with_parameters(beta=beta), t_end=60, paths=paths, seed=study.seed, **MILSTEIN
            )
            for name, model in models.items()
        }
        first, groups = next(iter(runs.values())), {name: run["I"] for name, run in runs.items()}
        axes = {"xlabel": "time", "ylabel": f"I ({SIR.state_unit})"}
        return draw.paths(first.t, groups, first.ode[:, 1], "I", **axes)

    mild = {"σ = 0.2": SIR.with_parameters(sigma=0.2)}
    levels = {f"σ = {sigma}": SIR.with_parameters(sigma=sigma) for sigma in (0.75, 0.4, 0.1)}
    panels = {
        "(a) β = 0.6: three paths": panel(0.6, mild, paths=3),
        "(b) β = 0.6: three noise levels": panel(0.6, levels),
        "(c) β = 1.4: three paths": panel(1.4, mild, paths=3),
        "(d) β = 1.4: three noise levels": panel(1.4, levels),
        "(e) β = 1.2, σ = 0.75: both readings": panel(1.2, READINGS),
        "(f) β = 0.9, σ = 0.75: both readings": panel(0.9, READINGS),
    }
    study.section(
        "The six panels",
        "The noise levels of (b) and (d), the horizon and S(0) = 0.6 are our choices.",
        figures=draw.panels(panels),
    )


def equation_1_5(x: Any, p: Any) -> Any:
    """The Itô drift as the source gives it."""
    S, I, R = x
    infection = p["beta"] * S * I + p["sigma"] ** 2 / 2 * S * I * (S - I)
    recovery, mu = p["gamma"] * I, p["mu"]
    return np.array([mu - mu * S - infection, infection - recovery - mu * I, recovery - mu * R])


def identities(study: Study) -> None:
    """The Itô form, the conserved total and positivity, as the source proves them."""
    points = np.random.default_rng(study.seed).dirichlet(np.ones(3), 100)
    derived = [SIR.to_ito().coefficients(x=dict(zip("SIR", x, strict=True)))[0] for x in points]
    gap = np.abs(derived - np.array([equation_1_5(x, SIR.parameters) for x in points])).max()
    study.claim("The Itô form is equation 1.5: largest gap at 100 points", gap, high=1e-12)

    paths = simulate(SIR, paths=study.paths(1000), seed=study.seed, **MILSTEIN)
    leak = np.abs(paths.values.sum(axis=2) - 1).max()
    study.claim("S + I + R = 1: largest gap on any path", leak, high=1e-12)
    crossings = round(paths.diagnostics["crossed_zero"] * len(paths.values))
    study.claim("No state goes below zero: paths on which one does", crossings, low=0, high=0)


def long_run(study: Study) -> None:
    """Long-run means of I in both readings, against the bounds of equation 1.7."""
    rows, mu, loss = [], SIR.parameters["mu"], SIR.parameters["mu"] + SIR.parameters["gamma"]
    # β and σ, and whether the source says that the infection persists in Itô's reading.
    for beta, sigma, ito_persists in [
        (0.6, 0.2, None),
        (1.4, 0.2, None),
        (1.2, 0.75, True),
        (0.9, 0.75, False),
    ]:
        means, where = {}, f"At β = {beta}, σ = {sigma}"
        for name, reading in READINGS.items():
            model = reading.with_parameters(beta=beta, sigma=sigma)
            paths = simulate(model, t_end=1000, paths=study.paths(500), seed=study.seed, **MILSTEIN)
            means[name] = Estimate.mean(paths.time_average("I", start=200).values)
            found = threshold(model, infected="I")
            rows.append(
                {"beta": beta, "sigma": sigma, "reading": name, "growth_rate": found.growth_rate}
                | {"verdict": found.verdict, **means[name].columns("mean_of_I")}
            )
        if beta > loss:
            low, high = ((beta - loss) / (beta * loss / mu + k * sigma**2) for k in (0.5, 0))
            text = f"{where}, the long-run mean of I obeys equation 1.7"
            study.claim(text, means["Stratonovich"], low=low, high=high)
        else:
            study.claim(f"{where}, I dies out: its long-run mean", means["Stratonovich"], high=1e-3)
        if ito_persists is not None:
            text = (
                f"{where}, Itô's I {'persists' if ito_persists else 'dies out'}: its long-run mean"
            )
            limit: dict[str, Any] = {"low" if ito_persists else "high": 1e-3}
            study.claim(text, means["Itô"], **limit)
    study.section("Long-run means", "Time averages from t = 200 to 1,000.", long_run=rows)


def wong_zakai(study: Study) -> None:
    """Wong and Zakai's theorem (1965): ODEs on polygonal noise tend to the Stratonovich path."""
    t_end, steps, paths = 4, 2048, study.paths(200)
    noise = np.random.default_rng(study.seed).normal(0, np.sqrt(t_end / steps), (paths, steps, 1))

    def solve(model: Model, increments: Any, solver: str) -> Ensemble:
        return simulate(
            model, t_end=t_end, increments=increments, solver=solver, seed=study.seed, error=None
        )

    def polygonal(pieces: int) -> Ensemble:
        """On noise that is linear in pieces, Heun's method is an ODE solver."""
        slopes = noise.reshape(paths, pieces, -1).mean(axis=2, keepdims=True)
        with warnings.catch_warnings(action="ignore", category=SimulationWarning):  # not Brownian
            return solve(SIR, slopes.repeat(steps // pieces, axis=1), "reference:heun")

    limits = {name: solve(model, noise, MILSTEIN["solver"]) for name, model in READINGS.items()}
    odes = {pieces: polygonal(pieces) for pieces in (8, 32, 128, 512)}
    gaps = {
        (name, pieces): Estimate.mean(np.abs(ode["I"][:, -1] - limit["I"][:, -1]))
        for name, limit in limits.items()
        for pieces, ode in odes.items()
    }
    text = "Polygonal noise gives the Stratonovich path: gap, against a tenth of the gap to Itô's"
    study.claim(text, gaps["Stratonovich", 512], high=gaps["Itô", 512].value / 10)

    table = pd.DataFrame(
        {"reading": name, "pieces": pieces} | gap.columns("gap")
        for (name, pieces), gap in gaps.items()
    )
    lines = {name: limit["I"][:1] for name, limit in limits.items()}
    lines["ODE on 32 pieces"] = odes[32]["I"][:1]
    first, logarithmic = limits["Itô"], {"xscale": "log", "yscale": "log"}
    panels = {
        "One noise": draw.paths(
            first.t, lines, first.ode[:, 1], "I", xlabel="time", ylabel=f"I ({SIR.state_unit})"
        ),
        "Distance to each reading": draw.curves(
            table, "pieces", "gap", "reading", ylabel="mean gap in I at t = 4", **logarithmic
        ),
    }
    study.section(
        "The Wong–Zakai limit",
        "The Brownian motion is replaced by straight pieces, which makes the equation an ODE.",
        figures=draw.panels(panels),
        wong_zakai=table,
    )


def extinction_map(study: Study) -> None:
    """The growth rate over a grid of β and σ, against each reading's formula."""
    grid = {"beta": np.arange(42, 140, 6) / 100, "sigma": np.arange(13) / 10}
    options: dict[str, Any] = {
        "t_end": 200,
        "dt": 0.04,
        "error": None,
        "paths": study.paths(100),
        "seed": study.seed,
    }
    sweeps = {name: sweep(model, grid, infected="I", **options) for name, model in READINGS.items()}
    table = pd.concat(
        found.table.query("state == 'I' and question == 'time average'").assign(reading=name)
        for name, found in sweeps.items()
    )[["reading", "beta", "sigma", "growth_rate", "verdict", "mean", "mean_se"]]
    deterministic = table["beta"] - SIR.parameters["gamma"] - SIR.parameters["mu"]
    for name, formula, rate in [
        ("Stratonovich", "β − γ − μ", deterministic),
        ("Itô", "β − γ − μ − σ²/2", deterministic - table["sigma"] ** 2 / 2),
    ]:
        gap = np.abs(table["growth_rate"] - rate)[table["reading"] == name].max()
        study.claim(f"The {name} threshold is {formula}: largest gap on the map", gap, high=1e-9)
    study.section(
        "Where the infection dies out",
        "The infection dies out to the left of the solid line.",
        figures=draw.panels({name: functools.partial(s.plot, "I") for name, s in sweeps.items()}),
        extinction_map=table,
    )
