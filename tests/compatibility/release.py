"""What a release offers, and what seeded runs of its verbs give.

`python release.py FILE` writes that record for the epidrift that it imports. A record is written
once, by its own release, and is never written again to make a test pass.

With `dt` and a seed given, paths stay as they are. What epidrift searches for or simulates for
itself (a step, a growth rate, an estimate) may move within the error that the release stated. A
run lists such answers under "may move", each by its place in the record.
"""

import contextlib
import functools
import inspect
import io
import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import epidrift as ed
from epidrift import adapters, cli

VITAL, DEMOGRAPHIC, GBM = (ed.catalog[name] for name in ("sir-vital", "sir-demographic", "gbm"))
IN_BED = pd.DataFrame(
    {"in_bed": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]}, range(1, 15)
)
OBSERVE = {"in_bed": ed.observe.NegativeBinomial("I", size=20)}
FORMAT_2 = Path(__file__).with_name("a69958b.nc")
RUNS = {}

# Two independent estimates differ by under four of the first one's standard errors, nearly always.
ERRORS = 4


def recorded(run):
    RUNS[run.__name__] = run
    return run


def columns(table, *names):
    return {name: table[name] for name in names or table.select_dtypes("number")}


def school():
    return DEMOGRAPHIC.with_initial(S=762, I=1).with_parameters(beta=0.18, gamma=0.5)


def answers(result, state, level):
    found = {
        question: getattr(result, question)(state)
        for question in ("peak_size", "peak_time", "final_size", "time_average")
    }
    found["first_passage"] = result.first_passage(state, below=level)
    return {
        question: [each.mean, each.mean_se, each.sd, each.q05, each.median, each.censored]
        for question, each in found.items()
    } | {
        "extinction": result.extinction_probability(state, below=level).interval,
        "discrepancy": columns(result.discrepancy()),
        "result": result,
    }


@recorded
def model():
    stratonovich = ed.catalog["sir-stratonovich"]
    readings = [stratonovich, stratonovich.to_ito(), stratonovich.interpreted_as("ito")]
    return {
        "catalogue": {name: each.coefficients(1.0) for name, each in ed.catalog.items()},
        "noise": {name: each.noise_class for name, each in ed.catalog.items()},
        "readings": [each.coefficients() for each in readings],
        "result": stratonovich,
    }


@recorded
def simulate():
    run = ed.simulate(VITAL, paths=200, seed=1)
    return answers(run, "I", 0.12) | {
        "settings": [run.dt, run.solver, len(run.t)],
        "values": run.values[:3, ::250],
        "summary": columns(run.summary(at=[2, 7])),
        "late_average": run.time_average("I", start=5).mean,
        "density": run.density("I", bins=5).density,
        "ode": run.ode[::250],
    }


@recorded
def simulate_in_every_library():
    names = ["reference:milstein", "reference:rk4", "compiled:euler", "compiled:splitting"]
    names += ["diffrax:spark", "torchsde:log_ode", "sdeint:sri2"]
    options = {"t_end": 4, "dt": 0.05, "paths": 2, "seed": 2**63 + 5, "save_at": [1, 4]}
    return {name: ed.simulate(DEMOGRAPHIC, solver=name, **options).values for name in names}


@recorded
def simulate_through_a_lockdown():
    return {"values": ed.simulate(ed.catalog["seir-age"], dt=0.05, paths=1, seed=3).values[0, -1]}


@recorded
def simulate_with_own_parts():
    def step(t, x, p, dt, dW):
        return x.X * np.exp((p.mu - p.sigma**2 / 2) * dt + p.sigma * dW.W)

    def prepare(problem):
        clock = adapters.UnitClock(problem.equations, problem.calculus, adapters.namespace(np))

        def euler(index, x, noise):
            (f,), (g,) = (c(index, x, problem.constants) for c in (clock.drift, clock.diffusion))
            return x + f + g * noise.W[0]

        return adapters.stepwise(euler)

    ralston = ed.runge_kutta("ralston", A=[[0, 0], [2 / 3, 0]], b=[1 / 4, 3 / 4])
    own = [ed.Stepper(step), ralston, ed.Solver("mine:euler", prepare, {"scalar": 0.5})]
    increments = 0.1 * np.sin(np.arange(200.0)).reshape(2, 100, 1)
    return {
        "solvers": [ed.simulate(GBM, solver=s, dt=0.01, paths=2, seed=4)["X"][:, -1] for s in own],
        "increments": ed.simulate(GBM, increments=increments)["X"][:, -1],
        "no_noise": ed.simulate(VITAL.deterministic(), save_at=5).values,
    }


@recorded
def save_and_load():
    with tempfile.TemporaryDirectory() as folder:
        loaded = ed.load(ed.simulate(VITAL, paths=2, seed=5, save_at=5).save(Path(folder, "a.nc")))
    return {"values": loaded.values, "frame": columns(loaded.to_frame())}


@recorded
def summarize():
    found = ed.summarize(VITAL, paths=5000, seed=6, save_at=[5, 10], below={"I": 0.12})
    return answers(found, "I", 0.12) | {"table": columns(found.table)}


@recorded
def sweep():
    found = ed.sweep(VITAL, {"beta": [2.5, 3]}, infected="I", paths=50, seed=7)
    table = found.table.query("state == 'I'")
    return columns(table, "beta", "mean", "sd", "q05", "r0", "growth_rate") | {"result": found}


@recorded
def simulate_jumps():
    return {"values": ed.simulate_jumps(DEMOGRAPHIC, paths=3, seed=8, save_at=10).values}


@recorded
def compare_jumps():
    found = ed.compare_jumps(DEMOGRAPHIC, paths=500, seed=9)
    return columns(found.table) | {"verdict": found.verdict, "result": found}


@recorded
def compare():
    found = ed.testing.assert_solvers_agree(GBM, solvers=["reference", "compiled:euler"], seed=10)
    released = found.table[found.table["solver"] != "reference:implicit"]  # A library may grow.
    return columns(released, "solver", "verdict", "gap", "order") | {"result": found}


@recorded
def convergence():
    found = ed.convergence(GBM, solvers=["reference:euler", "reference:milstein"], seed=11)
    orders = columns(found.orders, "strong", "strong_low", "expected", "expected_weak", "verdict")
    return orders | columns(found.table, "dt", "strong_error", "weak_error") | {"result": found}


@recorded
def solvers():
    table = ed.solvers(DEMOGRAPHIC).set_index("solver")
    return {name: [row.applies, row.strong_order] for name, row in table.iterrows()}


@recorded
def threshold():
    simulated = ed.threshold(ed.catalog["seir"], infected=["E", "I"], seed=12, paths=32)
    exact, outbreak = (ed.threshold(each, infected="I") for each in (VITAL, DEMOGRAPHIC))
    return {
        "figures": [[e.r0, e.growth_rate, e.verdict] for e in (simulated, exact, outbreak)],
        "equilibrium": exact.equilibria[0].state,
        "minor_outbreak": outbreak.minor_outbreak,
        "may move": {"/figures[0][1]": ERRORS * simulated.growth_rate_se},
        "result": exact,
    }


@recorded
def log_likelihood():
    value = ed.log_likelihood(school(), IN_BED, OBSERVE, dt=0.05, particles=500, seed=13)
    return {"value": [value, value.se]}


@recorded
def fit():
    found = ed.fit(
        school(),
        IN_BED,
        OBSERVE,
        estimate={"beta": (0.05, 0.5), "I": (1, 5)},
        changes_at={"beta": [4]},
        hold_out=3,
        dt=0.25,
        particles=100,
        starts=1,
        seed=14,
    )
    ahead = found.forecast(paths=200)
    return {
        "table": columns(found.table),
        "log_likelihood": found.log_likelihood,
        "forecast": columns(ahead.table, "mean", "median"),
        "result": found,
        "ahead": {"result": ahead},
        "notes": type(found.notes).__name__,
        "may move": {
            f"/table/estimate[{row}]": ERRORS * se
            for row, se in enumerate(found.table.monte_carlo_se)
        },
    }


@recorded
def read_cases_and_estimate_rates():
    rows = [f"{day}/03/2020;{100 + day**2};{3 * day};{day // 4}" for day in range(10, 30)]
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "cases.csv")
        file.write_text("\n".join(["Date;Confirmed;Recovered;Deaths", *rows]))
        cases = ed.read_cases(file)
    rates = ed.estimate_rates(cases, population=1e5)
    return {
        "cases": columns(cases.tail(2)),
        "means": [rates.transmission, rates.recovery, rates.mortality],
        "noise": rates.noise,
        "model": [rates.model().t_end, rates.model().initial],
        "result": rates,
    }


@recorded
def run_study():
    found = ed.run_study("sir-demographic", effort=0.01)
    return columns(found.table, "computed", "verdict") | {"result": found}


@recorded
def command_line():
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        words = ["simulate", "sir-vital", "--set", "beta=2.5", "--paths", "20", "--seed", "15"]
        status = cli.main([*words, "--json"])
    return {"status": status, "table": json.loads(printed.getvalue())["table"]}


# The runs from here on are of what release a69958b added.


def lockdowns():
    """Each kind of event, a table and an output."""
    contacts = [0, 10, 20, 30], [1.0, 1.2, 0.8, 1.0]

    def infection(t, x, p):
        return p.beta * np.interp(t, *contacts) * (1 - 0.7 * x.shut) * x.S * x.I / 1000

    return ed.Model.from_transitions(
        [("S", "I", infection), ("I", "R", lambda t, x, p: 0.2 * x.I)],
        initial={"S": 980, "I": 20, "R": 0, "shut": 0},
        parameters={"beta": 0.5},
        outputs={"ill": lambda t, x, p: x.I / 1000},
        origin="2020-03-01",
        time_unit="day",
        t_end=20,
        events=[
            ed.Event(lambda t, x, p: {"S": 0.9 * x.S, "R": x.R + 0.1 * x.S}, at=4, every=7),
            ed.Event(lambda t, x, p: {"shut": 1}, when=lambda t, x, p: x.I > 60),
            ed.Event(lambda t, x, p: {"I": x.I + 3}, rate=0.3),
        ],
    )


def through_lockdowns(**options):
    draws = pd.DataFrame({"beta": [0.4, 0.5, 0.6]})
    return ed.simulate(lockdowns(), dt=0.125, save_at=5, seed=16, draws=draws, **options)


@recorded
def simulate_with_events():
    names = ["compiled:euler", "reference:euler", "jumps:exact", "jumps:multinomial"]
    runs = {name: through_lockdowns(solver=name, error=None) for name in names}
    run = runs["compiled:euler"]
    return {name: each.values for name, each in runs.items()} | {
        "output": run["ill"],
        "increase": run.increase("R", over=10)["R"],
        "resumed": run.resume(t_end=30).values[:, -1],
        "diagnostics": dict.fromkeys(run.diagnostics),
        "settings": dict.fromkeys(run.settings),
    }


@recorded
def load_format_2():
    """The release itself saved this file."""
    loaded = ed.load(FORMAT_2)
    return {
        "values": loaded.values,
        "frame": columns(loaded.to_frame()),
        "draws": columns(loaded.draws),
        "notes": loaded.diagnostics["notes"],
        "resumed": loaded.resume(t_end=30, model=lockdowns()).values[:, -1],
    }


@recorded
def simulate_with_a_chosen_step():
    found = ed.simulate(DEMOGRAPHIC, paths=400, seed=17).final_size("R")
    return {"mean": found.mean, "may move": {"/mean": ERRORS * found.mean_se}}


@recorded
def scenarios():
    models = {"none": VITAL, "masks": VITAL.with_parameters(beta=2.5)}
    found = ed.scenarios(models, dt=0.01, paths=20, seed=18, error=None)
    table = found.table.query("state == 'R' and question == 'final size'")
    return columns(table) | {"result": found}


@recorded
def threshold_with_pulses():
    model = ed.Model(
        lambda t, x, p: {"S": 0.5 * (1 - x.S) - p.beta * x.S * x.I, "I": (p.beta * x.S - 1) * x.I},
        lambda t, x, p: {"W": {"I": 0.3 * x.I}},
        initial={"S": 0.9, "I": 0.01},
        parameters={"beta": 2.0},
        events=[ed.Event(lambda t, x, p: {"S": 0.7 * x.S}, at=1, every=1)],
    )
    found = ed.threshold(model, infected="I", seed=19, paths=32)
    return {
        "figures": [found.growth_rate, found.verdict],
        "may move": {"/figures[0]": ERRORS * found.growth_rate_se},
    }


def arrivals():
    """A constant rate, seen through weekly counts. The likelihood then has no Monte Carlo error."""
    model = ed.Model(lambda t, x, p: {"C": p.rate}, initial={"C": 0}, parameters={"rate": 10})
    data = pd.DataFrame({"cases": [66, 75, 71, 58, 80, 69]}, range(7, 49, 7))
    return model, data, {"cases": ed.observe.Poisson("C", over=7)}


@recorded
def sample():
    priors = {"rate": stats.gamma(2, scale=5)}
    options = {"chains": 2, "draws": 200, "warmup": 100, "dt": 1, "particles": 2, "seed": 20}
    found = ed.sample(*arrivals(), priors=priors, **options)
    rate = found.draws["rate"]
    return {
        "mean": rate.mean(),
        "may move": {"/mean": ERRORS * rate.std() / np.sqrt(found.table.ess_bulk.iloc[0])},
        "result": found,
        "states": {"result": found.states()},
    }


@recorded
def backtest():
    found = ed.backtest(*arrivals(), dates=[28, 35], horizon=7, dt=1, particles=20, seed=21)
    return {"columns": dict.fromkeys(found.table), "result": found}


@recorded
def own_integrator():
    """The names that docs/architecture.md gives an adapter."""

    def prepare(problem):
        def integrate(x, windows):
            for window in windows:
                trajectory = x + window.noise.W.cumsum(axis=0)
                x = trajectory[-1]
                yield window.stretch(trajectory)

        return integrate

    solver = ed.Solver("mine:walk", prepare, {"scalar": 0.5})
    return {"X": ed.simulate(GBM, solver=solver, dt=0.25, paths=2, seed=22, error=None)["X"]}


@recorded
def exports():
    problem = ed.to_sdeint(VITAL, calculus="stratonovich")
    return {"f": problem.f(problem.y0, 0.0), "G": problem.G(problem.y0, 0.0)}


def plain(value):
    """In the types of JSON. Any other object stands for its public attributes."""
    if hasattr(value, "keys") and not isinstance(value, pd.Series):
        return {str(key): plain(value[key]) for key in value}
    if isinstance(value, list | tuple | pd.Series):
        return [plain(each) for each in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, str | int | float | None):
        return value
    return {name: member(getattr(type(value), name, None)) for name in public(value)}


def public(holder):
    return [name for name in dir(holder) if not name.startswith("_")]


def member(value):
    """For a callable, each argument's position or "keyword", and its default."""
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return {}
    return {
        name: f"{'keyword' if each.kind == each.KEYWORD_ONLY else place}"
        + ("" if each.default is each.empty else f" = {each.default!r}")
        for place, (name, each) in enumerate(inspect.signature(value).parameters.items())
    }


def surface():
    modules = {"epidrift": ed, "observe": ed.observe, "testing": ed.testing, "adapters": adapters}
    found = {
        label: {name: member(getattr(module, name)) for name in module.__all__}
        for label, module in modules.items()
    }
    found["commands"] = {
        command: {
            flag: {}
            for action in cli.build_parser(command)._actions
            for flag in action.option_strings or [action.dest]
        }
        for command in cli.COMMANDS
    }
    return found


@functools.cache
def found(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ed.SimulationWarning)
        warnings.simplefilter("ignore", ed.DataWarning)
        return RUNS[name]()


def outcome(name):
    return plain(found(name))


if __name__ == "__main__":
    if not FORMAT_2.exists():
        through_lockdowns(solver="compiled:euler", error=None).save(FORMAT_2)
    parts = {"surface": surface()} | {name: outcome(name) for name in RUNS}
    lines = [f"{json.dumps(name)}: {json.dumps(part)}" for name, part in parts.items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
