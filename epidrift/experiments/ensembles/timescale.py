"""How fast a model moves, which bounds the step of every explicit scheme."""

import numpy as np

from epidrift.experiments.ensembles.series import ode_solution
from epidrift.models.formulas.structure import roughness
from epidrift.models.formulas.timing import timing
from epidrift.models.model import Model

_TIMES = 41
_MOST_STRETCHES = 64


def fastest_rate(model: Model, t_end: float) -> float:
    """The spectral radius of the drift's Jacobian, plus the squares of the noise's, along the ODE.

    It is taken at even times, and in the shortest stretches between jumps. A root in the noise is
    left out, since its slope has no bound.
    """
    equations, values, size = model.sde.equations, model.sde.values, len(model.states)
    t = np.linspace(0, t_end, _TIMES)
    if (jumps := timing(equations, values, t_end).jumps).size:
        knots = np.concatenate([[0], jumps, [t_end]])
        shortest = np.diff(knots).argsort(kind="stable")[:_MOST_STRETCHES]
        t = np.union1d(t, (knots[shortest] + knots[shortest + 1]) / 2)
    ode = ode_solution(model, t, tolerance=1e-6, warn=False)
    x = np.nan_to_num(ode.T, posinf=0, neginf=0)[:, :, None]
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
