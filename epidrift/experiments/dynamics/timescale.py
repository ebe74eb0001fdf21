"""How fast a model moves, which bounds the step of every explicit scheme."""

import warnings

import numpy as np

from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.model import Model
from epidrift.models.structure.properties import roughness
from epidrift.models.structure.timing import timing

_TIMES = 41
_MOST_STEPS = 2000
_MOST_STRETCHES = 64
_MOST_FLOATS, _ITERATIONS = 2**24, 40


def fastest_rate(model: Model, t_end: float) -> float:
    """The spectral radius of the drift's Jacobian, plus the squares of the noise's, along the ODE.

    It is taken at even times, and in the shortest stretches between jumps. A root in the noise is
    left out, since its slope has no bound. Each parameter that is drawn is tried at its extremes.
    """
    equations, values = model.sde.equations, model.sde.values
    t = np.linspace(model.t_start, t_end, _TIMES)
    if (jumps := timing(equations, values, t_end, t_start=model.t_start).jumps).size:
        knots = np.concatenate([t[:1], jumps, [t_end]])
        shortest = np.diff(knots).argsort(kind="stable")[:_MOST_STRETCHES]
        t = np.union1d(t, (knots[shortest] + knots[shortest + 1]) / 2)
    x, variants = rough_ode(model, t)[:, :, None], [values]
    for place, row in model.sde.per_path.items():
        variants += [
            np.concatenate([values[:place], [end], values[place + 1 :]])
            for end in (row.min(), row.max())
        ]
    return max(_fastest(equations, t, x, each) for each in variants)


def _fastest(equations: Equations, t: Array, x: Array, values: Array) -> float:
    size, places = len(x), equations.entry_places
    if (1 + equations.sources.size) * len(t) * size**2 > _MOST_FLOATS:
        return _by_iteration(equations, t, x[:, :, 0], values)
    nudges = 1e-6 * np.maximum(np.abs(x).max(axis=(1, 2)), 1e-6)
    rooted = "root" in roughness(equations)
    evaluate = equations.evaluator(equations.drift if rooted else equations.entries)
    with np.errstate(all="ignore"):
        here, *nudged = (
            evaluate(t[:, None], x + k * np.diag(nudges)[:, None], values) for k in (0, 1, 2)
        )
        # Of two differences in a row, one at most lies across a switch.
        first, second = nudged[0] - here, nudged[1] - nudged[0]
        change = np.where(np.abs(first) > 2 * np.abs(second), second, first)
        jacobians = np.nan_to_num(change / nudges, posinf=0, neginf=0)
    fields, states = places[: len(jacobians)].T
    by_time = np.zeros((fields.max() + 1, len(t), size, size))
    by_time[fields, :, states] = jacobians
    drift, *noise = np.abs(np.linalg.eigvals(by_time)).max(axis=2)
    return float((drift + sum(radius**2 for radius in noise)).max())


def _by_iteration(equations: Equations, t: Array, x: Array, values: Array) -> float:
    """By the power method on differences, for a model whose Jacobians would fill the memory."""
    size, states = len(x), equations.entry_places[:, 1]
    formulas = equations.drift if "root" in roughness(equations) else equations.entries
    evaluate, generator = equations.evaluator(formulas), np.random.default_rng(0)
    units = 1e-6 * np.maximum(np.abs(x).max(axis=1, keepdims=True), 1e-6 * np.abs(x).max() or 1.0)
    here, direction, growths, spreads = evaluate(t, x, values), generator.random(x.shape), [], []
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            direction /= np.linalg.norm(direction, axis=0).clip(1e-300)
            change = evaluate(t, x + units * direction, values) - here
            change = np.nan_to_num(change / units[states[: len(change)]], posinf=0, neginf=0)
            direction = change[:size]
            growths.append(np.log(np.linalg.norm(direction, axis=0)))
            spreads.append((change[size:] ** 2).sum(axis=0))
    late = slice(_ITERATIONS // 2, None)
    return float((np.exp(np.mean(growths[late], axis=0)) + np.mean(spreads[late], axis=0)).max())


def rough_ode(model: Model, t: Array) -> Array:
    """As (states, times), and quickly: where steps run out, the last state stands for the rest."""
    from scipy.integrate import LSODA, RK45

    sde = model.deterministic().sde
    rates = sde.equations.evaluator(sde.equations.guarded(sde.equations.drift))
    options = {"rtol": 1e-6, "atol": 1e-9 * np.abs(sde.start[sde.start != 0]).min(initial=1.0)}
    solver = (RK45 if sde.equations.is_large else LSODA)(  # That takes a dense Jacobian.
        lambda now, x: rates(now, x, sde.values),
        t[0],
        sde.start,
        t[-1],
        max_step=(t[-1] - t[0]) / 50,
        **options,
    )
    x, far = np.repeat(sde.start[:, None], len(t), 1), 1e12 * np.abs(sde.start).max(initial=1.0)
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for _ in range(_MOST_STEPS):
            if solver.status != "running" or solver.step() or not np.abs(solver.y).max() < far:
                break
            if (passed := (t > solver.t_old) & (t <= solver.t)).any():
                x[:, passed] = solver.dense_output()(t[passed])
                x[:, t > solver.t] = x[:, passed][:, -1:]
    guarded = list(sde.equations.nonnegative)
    x[guarded] = np.maximum(x[guarded], 0)
    return x
