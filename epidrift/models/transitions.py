"""Transitions, and their diffusion approximation: one square-root noise for each."""

import functools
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
from epidrift.models.tracing.callables import Argument, trace
from epidrift.models.tracing.shapes import entries, finite_array, fitted


@dataclass(frozen=True)
class Transition:
    """Whole changes in several states at once, as when a counter rises with an infection.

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
    declared: Any, states: Layout, arguments: Sequence[Argument], written: dict[Expr, Expr] | None
) -> tuple[Layout, tuple[Jump, ...]]:
    """The noise sources and the jumps. A transition between arrays has one for each component.

    Each jump's own source comes first, in their order, and then those of the rates with noise.
    """
    if not isinstance(declared, list | tuple) or not declared:
        raise _malformed(declared)
    sources: dict[str, Array] = {}
    noises: dict[str, Array] = {}
    jumps: list[Jump] = []
    for transition in map(_transition, declared):
        changes = {state: int(change) for state, change in transition.changes.items() if change}
        if len(changes) > 1 and all(map(states.is_empty_slice, changes)):
            continue  # between the stages of a chain that has only one
        name, places = _name(changes), [states.locate(state) for state in changes]
        role = f"The rate of {name}"
        rates = trace(
            role,
            transition.rate,
            arguments,
            functools.partial(entries, role),
            len(declared),
            written,
        )
        shapes = {each.shape for each in places} - {()}
        if len(shapes) > 1 or rates.shape not in {(), *shapes}:
            raise EpidriftError(
                f"{role} has shape {rates.shape}, and its states have shapes "
                f"{listing(each.shape for each in places)}. Give one rate for each component."
            )
        while name in sources:
            name += "′"
        sources[name], *places = np.broadcast_arrays(rates, *places)
        intensities = _intensities(name, transition.noise, arguments, sources[name].shape)
        if any(each != 0 for each in intensities.flat):
            noises[f"{name} noise"] = intensities
        components = (each.flat for each in (sources[name], intensities, *places))
        for rate, intensity, *moved in zip(*components, strict=True):
            net: Counter[int] = Counter()
            for state, change in zip(moved, changes.values(), strict=True):
                net[int(state)] += change
            jumps.append(Jump(tuple(each for each in net.items() if each[1]), rate, intensity))
    return Layout.of("noise source", sources | _nonzero(noises)), tuple(jumps)


def _intensities(
    name: str, noise: Any, arguments: Sequence[Argument], shape: tuple[int, ...]
) -> Array:
    role, parameters = f"The noise of {name}", arguments[2].layout
    if isinstance(noise, str):
        assert parameters is not None
        if noise not in parameters:
            raise unknown("parameter for noise=", noise, parameters.names)
        found = entries(
            role, np.vectorize(arguments[2].symbols.__getitem__, [object])(parameters.locate(noise))
        )
    elif callable(noise):
        found = trace(role, noise, arguments, functools.partial(entries, role))
    else:
        found = entries(role, finite_array(role, 0 if noise is None else noise))
    return fitted(role, found, shape)


def _nonzero(noises: Mapping[str, Array]) -> dict[str, Array]:
    """Where only some components of an array have noise, each of those is named alone."""
    found = {}
    for name, intensities in noises.items():
        if (noisy := intensities != 0).all():
            found[name] = intensities
        else:
            found |= {f"{name} {list(map(int, at))}": np.zeros(()) for at in np.argwhere(noisy)}
    return found


def _transition(entry: Any) -> Transition:
    if isinstance(entry, Transition):
        return entry
    if not isinstance(entry, list | tuple) or len(entry) != 3 or entry[0] == entry[1]:
        raise _malformed(entry)
    if not all(isinstance(end, str | None) for end in entry[:2]):
        raise _malformed(entry)
    ends = zip(entry[:2], (-1, 1), strict=True)
    return Transition({end: change for end, change in ends if end is not None}, entry[2])


def _name(changes: Mapping[str, int]) -> str:
    def side(sign: int) -> str:
        counts = {state: sign * change for state, change in changes.items() if sign * change > 0}
        return "+".join(f"{n if n > 1 else ''}{state}" for state, n in counts.items())

    return f"{side(-1) or 'birth'}→{side(1) or 'death'}"


def diffusion_approximation(
    jumps: Sequence[Jump], size: int
) -> tuple[tuple[Expr, ...], tuple[SparseField, ...]]:
    """The drift, and one column of noise coefficients for each jump and each noise."""
    terms: list[list[Expr]] = [[] for _ in range(size)]
    columns = []
    for changes, rate, _ in jumps:
        root = PositivePower(rate, S.Half)
        columns.append(sparse((state, change * root) for state, change in sorted(changes)))
        for state, change in changes:
            terms[state].append(change * rate)
    columns += [
        sparse((state, change * noise * rate) for state, change in sorted(changes))
        for changes, rate, noise in jumps
        if noise != 0
    ]
    return tuple(sympy.Add(*each) for each in terms), tuple(columns)


def _malformed(value: object) -> EpidriftError:
    return EpidriftError(
        "transitions must be a list of (from, to, rate) between two different states, as in "
        f"[('I', 'R', lambda t, x, p: p.gamma * x.I)], with None for a birth or a death, or of "
        f"ed.Transition(changes, rate). Got {value!r}."
    )
