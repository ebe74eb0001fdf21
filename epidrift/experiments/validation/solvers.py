"""The table of solvers."""

import math

import pandas as pd

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver, refusal
from epidrift.experiments.individuals import refusal_for
from epidrift.models.model import Model, require_model


def solvers(model: Model | None = None) -> pd.DataFrame:
    """Every solver, whether it applies, its strong order and, if it is left out, the reason.

    Use it to find a name for `solver=`, or to learn why one is refused.

    Without a model, a solver applies if it is installed, and its order is the one for the widest
    noise class that it accepts. The solvers of whole individuals have no strong order.

    Example:
        >>> table = ed.solvers(ed.catalog["sir-demographic"]).set_index("solver")
        >>> bool(table.loc["compiled:euler", "applies"])
        True
    """
    equations = None if model is None else require_model(model).sde.equations

    def row(solver: Solver) -> tuple[str, bool, float, str]:
        """The name, whether it applies, its order, and the reason if it does not."""
        refused = refusal(solver, None) if model is None else refusal_for(solver, model)
        if equations is None:
            order = min(solver.strong_orders.values(), default=math.nan)
        else:
            accepted = equations.noise_class in solver.strong_orders
            order = solver.order_for(equations) if accepted else math.nan
        return solver.name, not refused, order, refused.reason if refused else ""

    columns = ["solver", "applies", "strong_order", "reason"]
    return pd.DataFrame(map(row, registry.registered(individuals=True)), columns=columns)
