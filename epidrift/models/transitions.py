"""Transitions as users declare them, their tracing into jumps, and the diffusion approximation.

A `Transition` may join arrays of states. Tracing makes one `Jump` for each of its components. The
solvers on individuals read those jumps, and all others read the SDE that is derived from them.
"""

import functools
import math
import numbers
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.errors import EpidriftError, listing, unknown
from epidrift.models.expressions.functions import PositivePower
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.formulas.equations import SparseField, sparse
from epidrift.models.formulas.rules import Jump
from epidrift.models.tracing.arguments import Argument
from epidrift.models.tracing.callables import trace
from epidrift.models.tracing.shapes import entries, finite_array, fitted


@dataclass(frozen=True)
class Transition:
    """Integer changes in several states at once, as when a counter rises with an infection.

    Use it where the short form (from, to, rate) will not do: to count cases, to move several
    individuals at once, or to put noise on a rate.

    Args:
        changes: What each state gains or loses, as in {"S": -1, "I": 1, "cases": 1}. A name may
            be that of an array or of a slice, such as "E[1:]".
        rate: rate(t, x, p) is how often it happens in all: an array, if its states are.
        noise: The intensity of white noise that multiplies the rate, in √time: a parameter's name,
            a number or a function of (t, x, p). It is normal in the diffusion, and gamma in
            multinomial steps. Each transition, and each component, has its own.

    Example:
        >>> onset = ed.Transition({"E": -1, "I": 1, "cases": 1}, lambda t, x, p: x.E / 5)
        >>> model = ed.Model.from_transitions([onset], initial={"E": 100, "I": 0, "cases": 0})
        >>> model.coefficients()[0].tolist()
        [-20.0, 20.0, 20.0]
    """

    changes: Mapping[str, int]
    rate: Callable[[Any, Any, Any], Any]
    noise: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not (
            isinstance(self.changes, Mapping)
            and all(isinstance(n, numbers.Real) and n % 1 == 0 for n in self.changes.values())
            and any(self.changes.values())
        ):
            raise EpidriftError(
                "changes must map states to whole numbers that are not all 0, as in "
                f"{{'S': -1, 'I': 1}}, not {self.changes!r}. For a share, split it into two "
                "transitions, each with its share of the rate."
            )


def trace_transitions(
    given: Any, states: Layout, arguments: Sequence[Argument], written: dict[Expr, Expr] | None
) -> tuple[Layout, tuple[Jump, ...]]:
    """The noise sources and the jumps of the user's list of transitions.

    Each jump has a source of its own. Those come first, in the order of the jumps, and then the
    sources of the rates that have noise. `written` gains the rates as they were written.
    """
    if not isinstance(given, list | tuple) or not given:
        raise _malformed(given)
    own_sources: dict[str, Array] = {}
    rate_sources: dict[str, Array] = {}
    jumps: list[Jump] = []
    for transition in map(_as_transition, given):
        changes = {state: int(change) for state, change in transition.changes.items() if change}
        if len(changes) > 1 and all(map(states.is_empty_slice, changes)):
            continue  # It is between the stages of a chain that has only one.
        name = _name(changes)
        places = [states.locate(state) for state in changes]

        role = f"The rate of {name}"
        arrange = functools.partial(entries, role)
        rates = trace(role, transition.rate, arguments, arrange, len(given), written)
        rates, *places = _broadcast(role, rates, places)

        while name in own_sources:
            name += "′"
        intensities = _intensities(f"The noise of {name}", transition.noise, arguments, rates.shape)
        own_sources[name] = rates
        rate_sources |= _sources_of_rate(name, intensities)
        for index in np.ndindex(rates.shape):
            net: Counter[int] = Counter()  # Two names may cover the same state.
            for place, change in zip(places, changes.values(), strict=True):
                net[int(place[index])] += change
            jumps.append(Jump(sparse(net.items()), rates[index], intensities[index]))
    return Layout.of("noise source", own_sources | rate_sources), tuple(jumps)


def diffusion_approximation(
    jumps: Sequence[Jump], size: int
) -> tuple[tuple[Expr, ...], tuple[SparseField, ...]]:
    """The drift and the noise columns of the chemical Langevin equation (Gillespie 2000).

    A jump by the vector ν at the rate a adds ν a dt + ν √a dW. If its rate has noise of intensity
    σ, it also adds ν σ a dB. The columns are in the order of the sources of `trace_transitions`.
    """

    def along(jump: Jump, *factors: Expr) -> SparseField:
        """The vector ν of a jump, times some factors."""
        return sparse((i, math.prod(factors, start=n)) for i, n in sorted(jump.changes))

    terms: list[list[Expr]] = [[] for _ in range(size)]
    for jump in jumps:
        for state, term in along(jump, jump.rate):
            terms[state].append(term)
    drift = tuple(sympy.Add(*each) for each in terms)
    demographic = [along(jump, PositivePower(jump.rate, S.Half)) for jump in jumps]
    environmental = [along(jump, jump.noise, jump.rate) for jump in jumps if jump.noise != 0]
    return drift, (*demographic, *environmental)


def _as_transition(entry: Any) -> Transition:
    """An entry of the user's list, which may have the short form (from, to, rate)."""
    if isinstance(entry, Transition):
        return entry
    match entry:
        case (str() | None as origin, str() | None as target, rate) if origin != target:
            changes = {origin: -1, target: 1}
            return Transition({state: n for state, n in changes.items() if state is not None}, rate)
    raise _malformed(entry)


def _malformed(value: object) -> EpidriftError:
    return EpidriftError(
        "transitions must be a list of (from, to, rate) between two different states, as in "
        "[('I', 'R', lambda t, x, p: p.gamma * x.I)], with None for a birth or a death, or of "
        f"ed.Transition(changes, rate). Got {value!r}."
    )


def _name(changes: Mapping[str, int]) -> str:
    """A transition's name, as a reaction is written: S→I+cases, I→5V, or birth→S."""

    def side(counts: Mapping[str, int]) -> str:
        return "+".join(f"{n if n > 1 else ''}{state}" for state, n in counts.items() if n > 0)

    lost = {state: -change for state, change in changes.items()}
    return f"{side(lost) or 'birth'}→{side(changes) or 'death'}"


def _broadcast(role: str, rates: Array, places: list[Array]) -> Sequence[Array]:
    """The rates, and the positions of each state that they change, all in one shape."""
    shapes = {each.shape for each in places} - {()}
    if len(shapes) > 1 or rates.shape not in {(), *shapes}:
        raise EpidriftError(
            f"{role} has shape {rates.shape}, and its states have shapes "
            f"{listing(each.shape for each in places)}. Give one rate for each component."
        )
    return np.broadcast_arrays(rates, *places)


def _intensities(
    role: str, noise: Any, arguments: Sequence[Argument], shape: tuple[int, ...]
) -> Array:
    """A transition's `noise`, as a formula for each of its components."""
    if callable(noise):
        found = trace(role, noise, arguments, functools.partial(entries, role))
    elif isinstance(noise, str):
        _, _, p = arguments
        assert p.layout is not None
        if noise not in p.layout:
            raise unknown("parameter for noise=", noise, p.layout.names)
        found = entries(role, np.vectorize(p.symbols.__getitem__, [object])(p.layout.locate(noise)))
    else:
        found = entries(role, finite_array(role, 0 if noise is None else noise))
    return fitted(role, found, shape)


def _sources_of_rate(name: str, intensities: Array) -> dict[str, Array]:
    """The sources of a rate's noise. If only some components have any, each is named alone."""
    noisy = np.asarray(intensities != 0)
    if noisy.any() and noisy.all():
        return {f"{name} noise": intensities}
    return {f"{name} noise {index}": np.zeros(()) for index in np.argwhere(noisy).tolist()}
