"""What the default tries before a shorter step: implicit steps, and logarithms.

A few paths at the usual step show whether either is needed. An explicit step that is unstable
swings a state through zero, and so does a plain step in a deep trough.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from epidrift.adapters import registry
from epidrift.adapters.solver import refusal
from epidrift.engine.parallel import Pool
from epidrift.errors import listing
from epidrift.experiments.accuracy.bias import Bias
from epidrift.experiments.accuracy.checking import resolving_growth
from epidrift.experiments.accuracy.damping import damping
from epidrift.experiments.accuracy.pilot import Trial
from epidrift.experiments.accuracy.stepping import StepCheck, Stepping
from epidrift.experiments.draws import representative
from epidrift.experiments.dynamics.timescale import fastest_rate
from epidrift.experiments.settings import DEFAULT_STEPS
from epidrift.models.model import Model
from epidrift.notes import Note, Wording, note

Check = Callable[[Sequence[Model], Stepping], StepCheck]

_STABLE, _STIFF = 1, 4
"""A rate times the step. Up to the first, Euler's step does not overshoot. Beyond the second, no
explicit scheme here is both stable and accurate."""
_MOST_STEPS = 32 * DEFAULT_STEPS  # Trying more would cost as much as the check itself.


@note
def logs_chosen(states: Sequence[str]) -> Wording:
    return f"Plain steps would take {listing(states)} to zero, which the model cannot reach."


@note
def implicit_chosen(rate: float) -> Wording:
    return f"The model is stiff, with a rate of up to {rate:.2g}, so its steps are implicit."


class Choice(NamedTuple):
    """A checked stepping, and the names of the states that it needs in logs."""

    check: StepCheck
    logs: Sequence[str] = ()

    @property
    def bias(self) -> Bias:
        return self.check.bias or Bias(math.inf)

    def noting(self, found: Note) -> "Choice":
        return self._replace(check=replace(self.check, notes=(found, *self.check.notes)))


def check_with_remedies(
    models: Sequence[Model], asked: Stepping, error: float, check: Check
) -> Choice:
    """The first way of stepping that meets `error`, or the best. `check` is `check_step`."""
    if asked.solver.adaptive or not _is_worth_trying(asked):
        return Choice(check(models, asked))
    explicit = functools.partial(_with_any_logs, models, asked, error, check)
    stepping = replace(asked, solver=registry.find("compiled:implicit", models[0].sde.equations))
    if any(refusal(stepping.solver, model.sde.equations) for model in models):
        return explicit()
    rate = max(unstable_rate(model, asked) for model in models)
    if rate * asked.step <= _STIFF:
        return explicit()
    longest = resolving_growth(list(map(representative, models)), stepping)
    if rate * longest.step <= _STIFF:
        return explicit()

    @functools.cache
    def implicit() -> Choice:
        return _with_any_logs(models, stepping, error, check).noting(implicit_chosen(rate))

    noisy = (model for model in models if model.noise_class != "none")
    keeps_the_noise = all(damping(_trial(model, longest)).size <= error for model in noisy)
    if keeps_the_noise and rate * implicit().check.stepping.step > _STIFF:
        return _first_that_suffices(error, implicit, explicit)
    return _first_that_suffices(error, explicit, implicit)


def unstable_rate(model: Model, stepping: Stepping) -> float:
    """The drift's fastest rate if these steps swing some state through zero, and else 0."""
    return _rate_if_unstable(_trial(model, stepping))


def _first_that_suffices(error: float, *ways: Callable[[], Choice]) -> Choice:
    """Failing that, the one with the least bias, and among equals the last."""
    tried: list[Choice] = []
    for way in ways:
        if (found := way()).bias.low <= error:
            return found
        tried.insert(0, found)
    return min(tried, key=lambda each: each.bias.size)


def _with_any_logs(models: Sequence[Model], asked: Stepping, error: float, check: Check) -> Choice:
    """In logs, if plain steps cross a zero that the model cannot, and logs do not do worse."""
    crossed = (name for model in models for name in _crossed_though_stable(model, asked))
    logs = list(dict.fromkeys(crossed))

    def plain() -> Choice:
        return Choice(check(models, asked))

    def in_logs() -> Choice:
        found = check([model.in_logs(logs) for model in models], asked)
        return Choice(found, logs).noting(logs_chosen(logs))

    return _first_that_suffices(error, in_logs, plain) if logs else plain()


def _crossed_though_stable(model: Model, stepping: Stepping) -> list[str]:
    """A crossing that only instability makes is mended by the shorter step that it needs anyway."""
    trial = _trial(model, stepping)
    if not (names := _wrongly_crossed(trial)) or stepping.solver.implicit:
        return names
    rate = _rate_if_unstable(trial)
    while rate * stepping.step > _STABLE and _is_worth_trying(stepping):
        stepping = stepping.halved(1)
    return _wrongly_crossed(_trial(model, stepping)) if _is_worth_trying(stepping) else []


def _is_worth_trying(stepping: Stepping) -> bool:
    return stepping.span <= _MOST_STEPS * stepping.step


def _trial(model: Model, stepping: Stepping) -> Trial:
    return stepping.trial(representative(model), Pool())


@functools.lru_cache(maxsize=1024)
def _crossed(trial: Trial) -> frozenset[int]:
    """The states that some path takes below zero, or to zero from above."""
    values, excursions = trial.own_paths()
    lowest = np.fmin.reduce(values, axis=0)
    nonnegative = list(trial.model.sde.equations.nonnegative)
    lowest[nonnegative] = np.fmin(lowest[nonnegative], excursions.lowest)
    has_crossed = (lowest < 0) | ((lowest == 0) & (values[0] > 0))
    return frozenset(np.flatnonzero(has_crossed.any(axis=1)).tolist())


@functools.lru_cache(maxsize=1024)
def _rate_if_unstable(trial: Trial) -> float:
    """The drift's fastest rate, which is not worth finding if no state swings through zero."""
    return fastest_rate(trial.model.deterministic(), trial.grid.t_end) if _crossed(trial) else 0.0


@functools.lru_cache(maxsize=1024)
def _wrongly_crossed(trial: Trial) -> list[str]:
    """The names of the states that are crossed, and that are proved to stay above zero."""
    sde = trial.model.sde
    wrong = sorted(_crossed(trial).intersection(sde.positive_states)) if _crossed(trial) else []
    layout = sde.equations.states
    return list(dict.fromkeys(layout.names[layout.owner(state)[0]] for state in wrong))
