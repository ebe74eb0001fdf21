"""The notes that a check of the step can give."""

import math
from typing import Literal

from epidrift.errors import percent
from epidrift.experiments.accuracy.bias import Bias
from epidrift.notes import Wording, note
from epidrift.spelling import argument

DtAdvice = Literal["optional", "required", "resume"]
"""How the user can change the step: `dt` may be left out, must be given, or goes to `resume`."""


@note
def default_step_replaced(solver: str, dt: float, bias: Bias, error: float) -> Wording:
    return (
        f"To meet {argument('error', error, 'g')}, the usual choice, {solver} with "
        f"{argument('dt', dt, '.4g')}, was replaced, since with it {described(bias)}."
    )


@note
def step_too_long(
    solver: str,
    dt: float,
    bias: Bias,
    error: float,
    better_dt: float | None,
    integer: bool,
    dt_advice: DtAdvice,
) -> Wording:
    """The given step misses `error`. `better_dt` meets it, and is None if no step was found."""
    finding = (
        f"{argument('dt', dt, '.4g')} is too long for {solver} on this model: "
        f"{described(bias)}, where {argument('error', error, 'g')} is accepted."
    )
    if better_dt is None:
        leave_out = f"Leave out {argument('dt')} and {argument('solver')}."
        remedy = _use_exact_jumps() if integer else leave_out
        return finding, f"No step that a trial run can afford would do. {remedy}"
    ending = {
        "optional": f", or leave out {argument('dt')}.",
        "required": ".",
        "resume": ": give it to resume.",
    }
    return finding, f"{argument('dt', better_dt, '.2g')} would do{ending[dt_advice]}"


@note
def no_affordable_step(
    solver: str, dt: float, bias: Bias, error: float, automatic: bool, integer: bool
) -> Wording:
    """The best step that was found still misses `error`."""
    finding = (
        f"No step that a trial run can afford meets {argument('error', error, 'g')}: with "
        f"{argument('dt', dt, '.4g')} and {solver}, {described(bias)}."
    )
    if automatic:
        return finding, (
            f"Give a smaller {argument('dt')}, shorten {argument('t_end')}, or slow the fastest "
            "rate."
        )
    if integer:
        return finding, _use_exact_jumps()
    return finding, f"Leave out {argument('solver')}, or check it with `convergence`."


@note
def trial_paths_vary_too_much(bias: Bias, error: float) -> Wording:
    return (
        f"It cannot be confirmed that the step meets {argument('error', error, 'g')}, since the "
        f"trial run's paths vary too much: {described(bias)}, and the bias could be "
        f"{percent(bias.high)}.",
        f"Compare with a run at a smaller {argument('dt')}, or accept a larger error.",
    )


@note
def too_many_steps_to_check() -> Wording:
    return (
        "The step error cannot be confirmed: it has too many steps for a trial run.",
        f"Compare with a run at another {argument('dt')}.",
    )


@note
def too_stiff_to_check(fastest_rate: float) -> Wording:
    return (
        f"The step error cannot be confirmed: the model's fastest rate, {fastest_rate:.3g}, needs "
        f"{argument('dt')} below {1 / fastest_rate:.2g}, which is too short for a trial run.",
        f"Give such a {argument('dt')}, shorten {argument('t_end')}, or slow that rate.",
    )


@note
def trial_paths_explode() -> Wording:
    return (
        "The step error cannot be confirmed: the trial run's paths overflow or become NaN even at "
        "steps that resolve the fastest rate, as when the model itself explodes or an event fails."
    )


@note
def trial_paths_undefined() -> Wording:
    return "The step error cannot be measured while a formula has no value on some trial paths."


@note
def trough_lost(gap: Bias) -> Wording:
    return (
        f"Against SciPy's solution, {described(gap)}. A state that falls below the solver's "
        "absolute tolerance comes back at the wrong time.",
        f"Use {argument('solver', 'auto')}.",
    )


def described(bias: Bias) -> str:
    if math.isinf(bias.size):
        return "paths overflow"
    return (
        f"the {bias.moment} of {bias.state} near t = {bias.time:.4g} is off by "
        f"{percent(bias.size, bias.se)} of that state's largest mean"
    )


def _use_exact_jumps() -> str:
    return f"Use {argument('solver', 'jumps:exact')}, or accept a larger error."


def use_individuals(noisy_rates: bool) -> str:
    """The advice to count individuals. Exact jumps take no noise on their rates."""
    advice = f"Use {argument('solver', 'jumps:multinomial')}"
    return advice if noisy_rates else f"{advice} or 'jumps:exact'"
