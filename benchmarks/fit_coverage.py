"""How often the 95% intervals of `fit`, with its defaults, hold the values behind the data.

No series comes from the steps that the fit takes. The ODE's is from SciPy, the diffusion's from
steps of a hundredth of a day, and that of the multinomial steps from exact jumps. None is left out.
The last case fits an ODE to exact jumps, which is wrong, and counts how often that is warned of.
"""

import argparse
import time
import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import epidrift as ed
from epidrift.reports.terminal import table_text


def sir(people: int, cases: int, remaining: float) -> ed.Model:
    """An outbreak in which a share of the transmission remains from day 25 on."""

    def infection(t: Any, x: Any, p: Any) -> Any:
        return p.beta * np.where(t < 25, 1, p.remaining) * x.S * x.I / people

    return ed.Model.from_transitions(
        [
            ed.Transition({"S": -1, "I": 1, "C": 1}, infection),
            ("I", None, lambda t, x, p: p.gamma * x.I),
        ],
        initial={"S": people - cases, "I": cases, "C": 0},
        parameters={"beta": 0.4, "gamma": 0.2, "remaining": remaining},
    )


class Case(NamedTuple):
    """The `truth` is simulated with some keywords, and reported every so many days."""

    truth: ed.Model
    simulated: dict[str, Any]
    days: np.ndarray
    size: float
    estimate: dict[str, tuple[float, float]]
    solver: str = "auto"
    without_noise: bool = False


WEEKLY, DAILY = np.arange(7, 71, 7), np.arange(1, 71)
LOCKDOWN = {"beta": (0.1, 2.0), "remaining": (0.05, 1.0)}
RATES = {"beta": (0.1, 2.0), "gamma": (0.05, 1.0)}
EXACT = {"solver": "jumps:exact"}
CASES = {
    "ode": Case(sir(10**6, 100, 0.4).deterministic(), {}, WEEKLY, 50, LOCKDOWN),
    "diffusion": Case(
        sir(10**6, 100, 0.4), {"dt": 0.01, "solver": "compiled:rk4_euler"}, WEEKLY, 50, LOCKDOWN
    ),
    "multinomial": Case(sir(2000, 20, 1), EXACT, WEEKLY, 20, RATES, "jumps:multinomial"),
    "wrongly-ode": Case(sir(10**5, 10, 0.4), EXACT, DAILY, 50, LOCKDOWN, without_noise=True),
}


def fits(case: Case, count: int, seed: int) -> list[Any]:
    """A fit to each of so many series. No search starts at the truth."""
    days, window = case.days, float(case.days[0])
    times = {"t_end": days[-1], "save_at": np.append(0, days)}
    totals = ed.simulate(case.truth, paths=count, seed=seed, **times, **case.simulated)["C"]
    means = 0.3 * np.broadcast_to(np.diff(totals).clip(0), (count, len(days)))
    series = np.random.default_rng(seed).negative_binomial(
        case.size, case.size / (case.size + means)
    )
    model = case.truth.deterministic() if case.without_noise else case.truth
    model = model.with_parameters(**dict.fromkeys(case.estimate, 0.6))
    observe = {"cases": ed.observe.NegativeBinomial("C", case.size, fraction=0.3, over=window)}
    options: dict[str, Any] = {"estimate": case.estimate, "solver": case.solver, "workers": 1}
    return [
        ed.fit(model, pd.DataFrame({"cases": row}, days), observe, seed=seed + k, **options)
        for k, row in enumerate(series)
    ]


def report(name: str, case: Case, found: list[Any]) -> None:
    rows, holds_all = [], np.ones(len(found), bool)
    for unknown in case.estimate:
        truth = case.truth.parameters[unknown]
        table = pd.DataFrame([fit.table.loc[unknown] for fit in found])
        holds = ((table["low"] <= truth) & (truth <= table["high"])).to_numpy()
        holds_all &= holds
        estimates = table["estimate"]
        rows.append(
            (
                unknown,
                truth,
                estimates.mean(),
                estimates.sem(),
                holds.mean(),
                holds.std() / len(holds) ** 0.5,
            )
        )
    columns = ["parameter", "truth", "mean", "mean_se", "coverage", "coverage_se"]
    print(f"\n{name}\n{table_text(pd.DataFrame(rows, columns=columns))}")
    noted = np.array([bool(fit.notes) for fit in found])
    print(
        f"{noted.sum()} of {len(found)} fits have a note, as do {(noted & ~holds_all).sum()} of "
        f"the {(~holds_all).sum()} that miss a true value:",
        dict(Counter(note[:24] for fit in found for note in fit.notes)),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--series", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ed.SimulationWarning)
    for name in arguments.cases:
        began = time.process_time()
        report(name, CASES[name], fits(CASES[name], arguments.series, arguments.seed))
        print(f"{time.process_time() - began:.0f} CPU seconds", flush=True)


if __name__ == "__main__":
    main()
