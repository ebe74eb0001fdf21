"""What the solvers of whole numbers say when a rate is not one."""

from epidrift.engine.problem import EventError
from epidrift.errors import listing
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.layout import Array


def bad_rate(equations: Equations, jump: int, rate: float, t: float, x: Array) -> EventError:
    read = sorted(equations.states_in([equations.transitions[jump].rate]))
    states = listing(f"{equations.states.labels[i]} = {x[i]:.10g}" for i in read)
    remedy = "np.maximum(rate, 0)" if rate < 0 else "I / np.maximum(N, 1) where N can be 0"
    return EventError(
        f"At t = {t:.10g}{f', with {states},' * bool(read)} the rate of "
        f"{equations.sources.labels[jump]} is {rate:.6g}. Keep it finite, and never negative, as "
        f"with {remedy}."
    )
