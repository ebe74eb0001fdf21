"""What a fast rate costs with all defaults. python -m benchmarks.stiff [COMMIT]

With a commit, the stiff models are also timed as that commit runs them.
"""

import functools
import subprocess
import sys
import tempfile
import warnings

import numpy as np

import epidrift as ed
from benchmarks.clock import in_turns, timed

VECTORS = ed.Model(
    lambda t, x, p: {"H": x.V * (1 - x.H) - x.H, "V": p.rate * (2 * x.H * (1 - x.V) - x.V)},
    lambda t, x, p: {"W": {"H": 0.2 * x.H * (1 - x.H)}},
    initial={"H": 0.1, "V": 0.1},
    parameters={"rate": 1},
    t_end=50,
)
SEIR = ed.Model(
    lambda t, x, p: {
        "S": -0.5 * x.S * x.I,
        "E": 0.5 * x.S * x.I - p.rate * x.E,
        "I": p.rate * x.E - 0.2 * x.I,
        "R": 0.2 * x.I,
    },
    lambda t, x, p: {"W": {"I": -0.05 * x.I, "R": 0.05 * x.I}},
    initial={"S": 0.999, "E": 0, "I": 0.001, "R": 0},
    parameters={"rate": 1},
    t_end=100,
)
MODELS = {"hosts and vectors": VECTORS, "SEIR": SEIR, "SEIR without noise": SEIR.deterministic()}
GRAY = ed.Model(
    lambda t, x, p: {"I": x.I * (0.5 * (100 - x.I) - 45)},
    lambda t, x, p: {"W": {"I": 0.08 * x.I * (100 - x.I)}},
    initial={"I": 10},
)


def seconds(model: ed.Model, rate: float, rounds: int) -> tuple[float, float]:
    """With new values, which must be checked, and then repeated. Nothing is compiled in either."""
    ed.simulate(model.with_parameters(rate=rate), seed=1)
    models = [model.with_parameters(rate=rate * (1 + k / 1000)) for k in range(1, rounds + 1)]
    runs = [functools.partial(ed.simulate, each, seed=1) for each in models]
    return in_turns(runs, 1).min(), in_turns(runs, 1).min()


def at_a_commit(commit: str) -> list[list[float]]:
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "epidrift"])
        subprocess.run(["tar", "x", "-C", folder], input=archive, check=True)
        script = (
            f"import sys; sys.path.insert(0, {folder!r}); from benchmarks.stiff import *\n"
            "for model in MODELS.values(): print(*seconds(model, 1e4, 1))"
        )
        printed = subprocess.check_output([sys.executable, "-W", "ignore", "-c", script], text=True)
    return [list(map(float, line.split())) for line in printed.splitlines()]


def main(commit: str | None = None) -> None:
    warnings.simplefilter("error", ed.SimulationWarning)
    before = at_a_commit(commit) if commit else None
    for place, (name, model) in enumerate(MODELS.items()):
        slow, fast = (np.array(seconds(model, rate, 5)) for rate in (1, 1e4))
        print(f"{name}, new and repeated: {fast.round(3)} s, {(fast / slow).round(1)} times rate 1")
        if before:
            print(f"    {commit} takes {(before[place] / fast).round()} times as long")
    took, run = timed(lambda: ed.simulate(GRAY, seed=1), 3)
    print(f"Gray: ln I / t is {np.log(run['I'][:, -1]).mean() / 10:.2f} at t = 10, in {took:.3f} s")


if __name__ == "__main__":
    main(*sys.argv[1:])
