"""Frost (2020): SIR among 1,000 people, with the noise of single infections and recoveries."""

import functools
from typing import Any

import numpy as np

from epidrift.experiments.ensembles.jumps import simulate_jumps
from epidrift.experiments.ensembles.simulate import simulate
from epidrift.experiments.threshold import threshold
from epidrift.experiments.validation.solvers import solvers
from epidrift.models.catalog import catalog
from epidrift.models.model import Model
from epidrift.reports.figures import studies as draw
from epidrift.studies.study import Estimate, Study

SIR = catalog["sir-demographic"]
EULER: dict[str, Any] = {"solver": "compiled:euler", "dt": 0.01, "error": None}


def run(study: Study) -> None:
    one_outbreak(study)
    the_missing_contact_rate(study)
    minor_outbreaks(study)
    the_solver(study)


def one_outbreak(study: Study) -> None:
    """The source's single path, beside the spread of many."""
    paths = simulate(SIR, paths=study.paths(2000), seed=study.seed, save_at=0.1, **EULER)
    one = simulate(SIR, paths=1, seed=study.seed, save_at=0.1, **EULER)
    panels: dict[str, draw.Drawing] = {
        "One path": functools.partial(one.plot, paths=1),
        "Many paths": paths.plot,
    }
    study.section(
        "An outbreak",
        "One path is given every 0.1 days, as in the source.",
        figures=draw.panels(panels),
        path=one.to_frame().drop(columns="path"),
    )


def as_printed() -> Model:
    """The model as printed. Its drift has the infection rate βcSI/N, and its noise βSI/N."""

    def drift(t: Any, x: Any, p: Any) -> Any:
        infection = p.beta * p.c * x.S * x.I / np.sum(x)
        return [-infection, infection - p.gamma * x.I, p.gamma * x.I]

    def diffusion(t: Any, x: Any, p: Any) -> Any:
        infection, recovery = np.sqrt(p.beta * x.S * x.I / np.sum(x)), np.sqrt(p.gamma * x.I)
        return [[-infection, 0], [infection, -recovery], [0, recovery]]

    return Model(drift, diffusion, initial=SIR.initial, parameters=SIR.parameters, nonnegative=True)


def the_missing_contact_rate(study: Study) -> None:
    """The printed noise and the right one, each against the exact jump process."""
    shared: dict[str, Any] = {"t_end": 20, "save_at": [20], "seed": study.seed}
    runs = {
        "exact jumps": simulate_jumps(SIR, paths=study.paths(100_000), **shared),
        "noise with c": simulate(SIR, paths=study.paths(40_000), **shared, **EULER),
        "noise as printed": simulate(as_printed(), paths=study.paths(40_000), **shared, **EULER),
    }
    summaries = {name: paths.summary().set_index("state") for name, paths in runs.items()}
    exact = summaries["exact jumps"].loc["S"]
    for name in ("noise as printed", "noise with c"):
        found = summaries[name].loc["S"]
        ratio = found["sd"] / exact["sd"]
        error = ratio * np.hypot(found["sd_se"] / found["sd"], exact["sd_se"] / exact["sd"])
        text = f"The {name} is that of the transitions: sd of S over the jump process's"
        study.claim(text, Estimate(ratio, error), low=0.9, high=1.1, variant=name == "noise with c")
    panels = {
        f"{state} on day 20": draw.densities(
            {name: paths.density(state, bins=40) for name, paths in runs.items()},
            xlabel=f"{state} (people)",
        )
        for state in "SI"
    }
    study.section(
        "The noise of infection",
        "The source's noise leaves the contact rate c out of the infection rate. Both versions "
        "are set against the jump process that the equation approximates, on day 20.",
        figures=draw.panels(panels),
        moments=[
            {"process": name, "state": state, **row[["mean", "mean_se", "sd", "sd_se"]]}
            for name, summary in summaries.items()
            for state, row in summary.iterrows()
        ],
    )


def minor_outbreaks(study: Study) -> None:
    """How often one, two or three first cases die out, in theory and by simulation."""
    rows, people = [], sum(SIR.initial.values())
    shared: dict[str, Any] = {"t_end": 100, "save_at": [100], "paths": study.paths(16_000)}
    for cases in (1, 2, 3):
        model = SIR.with_initial(S=people - cases, I=cases)
        theory = threshold(model, infected="I").minor_outbreak
        for process, paths in {
            "jumps": simulate_jumps(model, seed=study.seed, **shared),
            "diffusion": simulate(model, seed=study.seed, **shared, **EULER),
        }.items():
            minor = people - paths["S"][:, -1] < 100
            rows.append(
                {"first_cases": cases, "process": process, "in_a_large_population": theory[process]}
                | Estimate.share(minor.sum(), minor.size).columns("simulated")
            )
    study.section(
        "Minor outbreaks",
        "The probability that fewer than 100 people are ever infected, beside the probability "
        "that the first cases die out in an unlimited population.",
        minor_outbreaks=rows,
    )


def the_solver(study: Study) -> None:
    """Whether the source's solver, SRA1, applies to this noise."""
    table = solvers(SIR).set_index("solver")
    sra1 = table.loc["diffrax:sra1"]
    study.claim("SRA1 applies to this noise (1 for yes, 0 for no)", sra1["applies"], low=1, high=1)
    study.section(
        "The solver",
        "The source solves the equation with SRA1, which assumes that no noise coefficient "
        "depends on the state.",
        solvers=table.loc[["diffrax:sra1", EULER["solver"], "compiled:milstein"]].reset_index(),
    )
