"""What a release offers, and what seeded runs of its verbs give.

`python release.py FILE` writes that record for the epidrift that it imports. A record is written
once, by its own release, and is never written again to make a test pass.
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

import epidrift as ed
from epidrift import adapters, cli

VITAL, DEMOGRAPHIC, GBM = (ed.catalog[name] for name in ("sir-vital", "sir-demographic", "gbm"))
IN_BED = pd.DataFrame(
    {"in_bed": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]}, range(1, 15)
)
OBSERVE = {"in_bed": ed.observe.NegativeBinomial("I", size=20)}
RUNS = {}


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
    return columns(found.table, "solver", "verdict", "gap", "order") | {"result": found}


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
        return RUNS[name]()


def outcome(name):
    return plain(found(name))


if __name__ == "__main__":
    parts = {"surface": surface()} | {name: outcome(name) for name in RUNS}
    lines = [f"{json.dumps(name)}: {json.dumps(part)}" for name, part in parts.items()]
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(lines) + "\n}\n")
