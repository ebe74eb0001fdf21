"""El Berrai (2016): SIR with saturated incidence, under linear and exponential noise."""

import functools
import warnings
from typing import Any

import numpy as np

from epidrift.adapters.stepper import Stepper
from epidrift.errors import SimulationWarning
from epidrift.experiments.distributions import stationary
from epidrift.experiments.ensembles.results.ensemble import Ensemble
from epidrift.experiments.ensembles.simulate import simulate
from epidrift.experiments.threshold import threshold
from epidrift.experiments.validation.convergence import convergence
from epidrift.models.catalog import catalog
from epidrift.models.model import Model
from epidrift.reports.figures import studies as draw
from epidrift.studies.study import Estimate, Study

LINEAR, EXPONENTIAL = catalog["sir-saturated"], catalog["sir-saturated-exp"]
LARGE = {"sigma_S": 2.72, "sigma_I": 1.89, "sigma_R": 1.51}
PRINTED_EQUILIBRIUM = {"S": 1.0093, "I": 2.1807, "R": 1.2679}
RUNAWAY, ENDEMIC = 1000, 0.01
"""Our bounds for a state that has run away and for one that persists. At rest each is about 1."""
MILSTEIN: dict[str, Any] = {"solver": "compiled:milstein", "dt": 0.01, "error": None}


def run(study: Study) -> None:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SimulationWarning)  # The report counts the overflows.
        four_figures(study)
        equilibrium(study)
        stationary_density(study)
        printed_schemes(study)
        large_noise(study)
        exponential_noise(study)


def drift(t: Any, x: Any, p: Any) -> Any:
    infection, recovery = p.alpha * x.S * x.I / (1 + p.a * x.I), p.gamma * x.I
    growth = p.r * x.S * (1 - x.S / p.k)
    return np.array([growth - infection, infection - recovery, recovery - p.delta * x.R])


def intensities(p: Any) -> Any:
    return np.array([p.sigma_S, p.sigma_I, p.sigma_R])


def scheme_2_5(t: Any, x: Any, p: Any, dt: Any, dW: Any) -> Any:
    """The printed scheme for linear noise. It has R(1 − δ)Δt for R(1 − δΔt)."""
    sigma = intensities(p)
    following = x + drift(t, x, p) * dt + sigma * x * dW + sigma**2 * x * (dW**2 - dt) / 2
    return following - np.array([0, 0, 1]) * x.R * (1 - dt)


def scheme_2_6(t: Any, x: Any, p: Any, dt: Any, dW: Any) -> Any:
    """The printed one for exponential noise, with R mended. It ends with exp(X) for exp(2X)."""
    sigma = intensities(p)
    return x + drift(t, x, p) * dt + sigma * np.exp(x) * (dW + sigma * (dW**2 - dt) / 2)


def unguarded() -> Model:
    """The exponential noise as the source steps it: at x, where the catalogue has max(x, 0)."""
    return Model(
        drift,
        lambda t, x, p: np.diag(intensities(p) * np.exp(x)),
        initial=EXPONENTIAL.initial,
        parameters=EXPONENTIAL.parameters,
        t_end=EXPONENTIAL.t_end,
    )


def four_figures(study: Study) -> None:
    """The source's four figures: one path under small and large noise, of each kind."""
    models = {
        "1. Small linear noise": LINEAR,
        "2. Large linear noise": LINEAR.with_parameters(**LARGE),
        "3. Small exponential noise": unguarded(),
        "4. Large exponential noise": unguarded().with_parameters(**LARGE),
    }
    runs = {
        name: simulate(model, paths=1, seed=study.seed, save_at=0.01, **MILSTEIN)
        for name, model in models.items()
    }

    def panel(path: Ensemble, ax: Any) -> None:
        path.plot(paths=1, ax=ax).set(xlim=(0, path.t[-1]), ylabel="population")
        if not (np.abs(path.values) < RUNAWAY).all():
            ax.set(yscale="symlog", ylim=(-RUNAWAY, RUNAWAY))

    study.section(
        "The four figures",
        "One path each, by Milstein's method. The source gives no start or horizon, so we start "
        "at its printed equilibrium. A path that overflows ends there. The large exponential "
        "noise is too strong for a fixed step, so figure 4 shows the scheme being thrown off.",
        figures=draw.panels({name: functools.partial(panel, run) for name, run in runs.items()}),
        four_paths=[
            {"figure": name, "last_finite_time": run.t[np.isfinite(run["S"][0])][-1]}
            | {"least_value": np.nanmin(run.values)}
            for name, run in runs.items()
        ],
    )


def sources_formula(
    k: float, r: float, a: float, alpha: float, gamma: float, delta: float, **_: float
) -> dict[str, float]:
    """The endemic equilibrium of its section 2.4."""
    b = a * k * alpha * r - 2 * r * a * gamma - alpha**2 * k
    I = (b + np.sqrt(b**2 + 4 * r**2 * a**2 * gamma * (k * alpha - gamma))) / (2 * r * a**2 * gamma)
    return {"S": gamma * (1 + a * I) / alpha, "I": I, "R": gamma / delta * I}


def equilibrium(study: Study) -> None:
    """The printed equilibrium, against the source's own formula and against a search."""
    (found,) = threshold(LINEAR.deterministic(), infected="I").equilibria
    formula = sources_formula(**LINEAR.parameters)
    for state, printed in PRINTED_EQUILIBRIUM.items():
        text = f"{state} at the endemic equilibrium"
        study.claim(text, found.state[state], printed=printed, within=5e-5)
    gap = max(abs(formula[state] - found.state[state]) for state in formula)
    study.claim("The formula for the equilibrium is right: largest gap", gap, high=1e-8)
    leading = found.eigenvalues.real.max()
    study.claim("The equilibrium is stable: largest real part of an eigenvalue", leading, high=0)
    points = {"printed": PRINTED_EQUILIBRIUM, "the source's formula": formula, "found": found.state}
    study.section(
        "The endemic equilibrium",
        "At an equilibrium the drift is zero.",
        equilibrium=[
            {"point": name, **x, "largest_drift": np.abs(LINEAR.coefficients(x=x)[0]).max()}
            for name, x in points.items()
        ],
        eigenvalues={"real": found.eigenvalues.real, "imaginary": found.eigenvalues.imag},
    )


def stationary_density(study: Study) -> None:
    """The distribution about the endemic equilibrium, under the small linear noise."""
    found = stationary(LINEAR, states="I")
    panels = {f"Stationary density of {s}": functools.partial(found.plot, s) for s in "SI"}
    study.section(
        "The stationary density",
        "R does not feed back, so S and I have a Fokker–Planck equation of their own. The paths "
        "start from its solution, and keep it until t = 20.",
        figures=draw.panels(panels),
        stationary=found.table,
    )


def printed_schemes(study: Study) -> None:
    """The two printed schemes, against Milstein's on the same noise."""
    shared: dict[str, Any] = {"paths": study.paths(400), "seed": study.seed}
    right = simulate(LINEAR, **shared, **MILSTEIN)
    printed = simulate(LINEAR, solver=Stepper(scheme_2_5), dt=0.01, error=None, **shared)
    ratio = Estimate.mean(printed["R"][:, 1:].mean(axis=1) / right["R"][:, 1:].mean(axis=1))
    text = "Scheme 2.5 is Milstein's: mean of R over Milstein's, on the same noise"
    study.claim(text, ratio, low=0.99, high=1.01)

    # The horizon is short, so that no path explodes.
    solvers = [Stepper(scheme_2_6, name="scheme 2.6", order=1), MILSTEIN["solver"]]
    found = convergence(
        EXPONENTIAL,
        solvers=solvers,
        t_end=0.04,
        dts=[0.005 / 2**halvings for halvings in range(5)],
        **shared,
    )
    orders = {name: Estimate.order(found, name) for name in found.orders.index}
    study.claim(
        "Scheme 2.6 is Milstein's: its strong order", orders["scheme 2.6"], low=0.8, high=1.2
    )
    lines = {"Milstein": right["R"][:1], "scheme 2.5": printed["R"][:1]}
    panels: dict[str, draw.Drawing] = {
        "Linear noise": draw.paths(right.t, lines, right.ode[:, 2], "R", xlabel="time", ylabel="R"),
        "Exponential noise": functools.partial(found.plot, state="I"),
    }
    study.section(
        "The printed schemes",
        "Both schemes have R(1 − δ)Δt for R(1 − δΔt), which empties R at every step. Scheme 2.6 "
        "also has exp(X) for exp(2X) in its Milstein term. It is run with that change alone.",
        figures=draw.panels(panels),
        orders=[{"scheme": name} | order.columns("order") for name, order in orders.items()],
    )


def large_noise(study: Study) -> None:
    """Whether the infection stays endemic under small and under large linear noise."""
    rows = []
    for name, model in {"small": LINEAR, "large": LINEAR.with_parameters(**LARGE)}.items():
        found = threshold(model, infected="I", seed=study.seed)
        paths = simulate(
            model, dt=0.001, error=None, paths=study.paths(2000), seed=study.seed, save_at=[10, 20]
        )
        near = Estimate.share((paths["I"][:, -1] > ENDEMIC).sum(), len(paths.values))
        text = f"With {name} linear noise I stays endemic: share above {ENDEMIC} at t = 20"
        study.claim(text, near, low=0.5)
        rows.append(
            {"noise": name, "verdict": found.verdict}
            | Estimate(found.growth_rate, found.growth_rate_se).columns("growth_rate")
            | Estimate.mean(np.diff(np.log(paths["I"])) / 10).columns("slope_of_log_I")
        )
    study.section(
        "Large linear noise",
        "Once half the variance of its noise exceeds r, S dies out, and I follows it. The growth "
        "rate is that of a small infection, and the slope is measured on paths from t = 10 to 20.",
        linear_noise=rows,
    )


def exponential_noise(study: Study) -> None:
    """How many paths go below zero, run away or overflow under exponential noise."""
    rows, count = [], study.paths(10_000)
    for dt in (0.01, 0.001):
        options: dict[str, Any] = MILSTEIN | {
            "dt": dt,
            "paths": count,
            "seed": study.seed,
            "save_at": 0.1,
        }
        guarded = simulate(EXPONENTIAL, **options).diagnostics
        raw = simulate(unguarded(), **options)
        counts = {
            "go_below_zero": round(guarded["crossed_zero"] * count),
            "run_away": (~(np.abs(raw.values) < RUNAWAY)).any(axis=(1, 2)).sum(),
            "overflow_at_x": raw.diagnostics["overflowed"],
            "overflow_at_max(x, 0)": guarded["overflowed"],
        }
        shares = {name: Estimate.share(n, count) for name, n in counts.items()}
        rows.append(
            {"dt": dt} | {k: v for name, s in shares.items() for k, v in s.columns(name).items()}
        )
    for name, fate in ("go_below_zero", "go below zero"), ("run_away", "run away"):
        text = f"Under small exponential noise paths stay near equilibrium: share that {fate}"
        study.claim(text, shares[name], high=0.05)
    study.section(
        "Exponential noise",
        "This noise does not vanish at zero, so it takes states below zero, and it grows so fast "
        "that a path which strays upwards is thrown off. The table gives shares of paths by "
        "t = 20, under the small noise. A path has run away once a state is beyond ±1,000.",
        "Whether such a path also overflows depends on the direction of its last throw. One that "
        "is thrown far below zero stays finite if the coefficients are evaluated at max(x, 0), as "
        "the built-in model's are. If they are evaluated at x, the logistic term takes a negative "
        "S on to −∞. So overflows count only some of the paths that are lost.",
        exponential_noise=rows,
    )
