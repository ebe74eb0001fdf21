"""How fast a model moves, which bounds the step of every explicit scheme."""

import warnings

import numpy as np

from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.structure import roughness
from epidrift.models.formulas.timing import timing
from epidrift.models.model import Model

_TIMES = 41
_MOST_STEPS = 2000
_MOST_STRETCHES = 64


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
    x, variants = _rough_ode(model, t)[:, :, None], [values]
    for place, row in model.sde.per_path.items():
        variants += [
            np.concatenate([values[:place], [end], values[place + 1 :]])
            for end in (row.min(), row.max())
        ]
    return max(_fastest(equations, t, x, each) for each in variants)


def _fastest(equations: Equations, t: Array, x: Array, values: Array) -> float:
    size = len(x)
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
    by_time = jacobians.reshape(-1, size, len(t), size).transpose(0, 2, 1, 3)
    drift, *noise = np.abs(np.linalg.eigvals(by_time)).max(axis=2)
    return float((drift + sum(radius**2 for radius in noise)).max())


def _rough_ode(model: Model, t: Array) -> Array:
    """As (states, times), and quickly: where steps run out, the last state stands for the rest."""
    from scipy.integrate import LSODA

    sde = model.deterministic().sde
    rates = sde.equations.evaluator(sde.equations.guarded(sde.equations.drift))
    options = {"rtol": 1e-6, "atol": 1e-9 * np.abs(sde.start[sde.start != 0]).min(initial=1.0)}
    solver = LSODA(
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
