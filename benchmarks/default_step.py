"""Are default runs right? python -m benchmarks.default_step [MODELS] [FIRST]

Each ordinary model is simulated with no `dt` and no `solver`, and judged against an independent
solution at a much smaller step. That is given the run's own increments, filled in by Brownian
bridges, so that their difference shows the bias and little Monte Carlo error.
"""

import itertools
import math
import sys
import time
import warnings
from typing import Any, NamedTuple

import numpy as np

import epidrift as ed
from benchmarks.ordinary_models import Epidemic, FineSolver, declared, draw
from epidrift.adapters import registry
from epidrift.engine.run import noise_for
from epidrift.experiments.accuracy.stepping import Stepping

ERROR = 0.01
_PATHS = 256, 1024, 4096
_MOST_PATH_STEPS = 5e6  # after which no more paths are tried


class Outcome(NamedTuple):
    """`bias` is the largest in a mean or a standard deviation, as `error` defines it."""

    bias: float
    se: float
    estimate: float | None
    warning: str
    solver: str
    steps: int
    seconds: float

    @property
    def right(self) -> bool:
        return self.bias <= min(ERROR + 2 * self.se, 2 * ERROR)

    @property
    def silently_wrong(self) -> bool:
        return not self.bias <= 2 * ERROR and not self.warning


def judge(seed: int, most_paths: int = _PATHS[-1]) -> Outcome:
    epidemic = draw(seed)
    model = declared(epidemic)
    for paths in (1,) if epidemic.noise == "none" else _PATHS:
        began = time.perf_counter()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            run = ed.simulate(model, paths=paths, seed=seed, workers=1)
        seconds = time.perf_counter() - began
        bias, se = _bias(run.values.transpose(1, 2, 0), _fine_solution(epidemic, model, run))
        warning = " ".join(str(each.message) for each in caught)
        steps = round(model.t_end / run.dt)
        settled = bias + 2 * se < ERROR or se < ERROR / 10
        if warning or settled or paths >= most_paths or paths * max(steps, 2000) > _MOST_PATH_STEPS:
            break
    return Outcome(bias, se, run.diagnostics["step_error"], warning, run.solver, steps, seconds)


def _fine_solution(epidemic: Epidemic, model: ed.Model, run: ed.Ensemble) -> Any:
    solver = registry.find(run.solver, model.sde.equations)
    plan, paths = Stepping(solver, model.t_end, run.dt).schedule(model), len(run.values)
    fastest = max(flow.rate for flow in epidemic.flows if flow.origin)
    slow = max(flow.rate for flow in epidemic.flows if flow.target == epidemic.flows[0].target)
    finer = max(8, math.ceil(run.dt * max(3 * fastest, 10 * slow, 16_000 / model.t_end)))
    noise, generator = noise_for(model, run.seed, levy=False), np.random.default_rng(run.seed)
    tilt = np.linspace(1, -1, finer)[:, None, None]  # along which the space-time area is fixed
    tilt /= np.linalg.norm(tilt)
    fine = FineSolver(epidemic, paths)
    saved = [fine.states]
    for first, last in itertools.pairwise(plan.saved.tolist()):
        t = plan.grid.time(np.arange(first * finer, last * finer + 1) / finer)
        W, H, _ = (a[:, None] for a in noise.draw(range(first, last), range(paths), ["space-time"]))
        bridge = generator.standard_normal((len(W), finer, *W.shape[2:]))
        bridge += W / math.sqrt(finer) - bridge.mean(axis=1, keepdims=True)
        bridge += tilt * (math.sqrt(12) * H - (tilt * bridge).sum(axis=1, keepdims=True))
        shape = len(t) - 1, *W.shape[2:]
        fine.advance(t, bridge.reshape(shape) * np.sqrt(np.diff(t))[:, None, None])
        saved.append(fine.states)
    return np.array(saved)


def _bias(run: Any, fine: Any) -> tuple[float, float]:
    """With its standard error, by a jackknife over 16 groups of paths."""
    signed = fine.min(axis=(0, 2)) < 0
    scales = np.maximum(np.abs(fine.mean(axis=2)), signed * fine.std(axis=2)).max(axis=0)

    def gaps(a: Any, b: Any) -> Any:
        return np.array([a.mean(-1) - b.mean(-1), a.std(-1) - b.std(-1)])

    sizes = np.abs(gaps(run, fine)) / np.where(scales > 0, scales, 1)
    moment, when, state = worst = np.unravel_index(sizes.argmax(), sizes.shape)
    if (paths := run.shape[2]) == 1:
        return float(sizes[worst]), 0.0
    kept = [np.arange(paths) % 16 != group for group in range(16)]
    without = [gaps(run[when, state, each], fine[when, state, each])[moment] for each in kept]
    return float(sizes[worst]), float(np.std(without) * math.sqrt(15) / scales[state])


def main(count: int = 300, first: int = 0) -> None:
    outcomes = []
    for seed in range(first, first + count):
        outcomes.append(found := judge(seed))
        print(
            f"{seed:3} {draw(seed).noise:12} {found.solver:18} {found.steps:7} steps "
            f"{found.seconds:5.1f} s  bias {found.bias:.2%} ± {found.se:.2%}  estimated "
            f"{found.estimate or 0:.2%}  {'' if found.right else 'OFF'} {found.warning}",
            flush=True,
        )
    quiet = [each for each in outcomes if not each.warning]
    print(f"Right, with no warning: {sum(each.right for each in quiet)} of {count}")
    print(f"Warned: {count - len(quiet)}")
    print(f"Off by over twice error, with no warning: {sum(o.silently_wrong for o in outcomes)}")
    print(f"The largest bias with no warning: {max((o.bias for o in quiet), default=0):.2%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
