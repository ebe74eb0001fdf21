"""The diffusion approximation of a jump process: one square-root noise for each transition."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from sympy import Expr, S

from epidrift.errors import EpidriftError
from epidrift.models.formulas.equations import Transition
from epidrift.models.formulas.functions import PositivePower
from epidrift.models.formulas.layout import Array, Layout
from epidrift.models.tracing.callables import Argument, trace
from epidrift.models.tracing.shapes import entries


def trace_transitions(
    declared: Any, states: Layout, arguments: Sequence[Argument]
) -> tuple[Layout, tuple[Transition, ...]]:
    """The noise sources and the transitions. One between arrays stands for one per component."""
    if not isinstance(declared, list | tuple) or not declared:
        raise _malformed(declared)
    sources: dict[str, Array] = {}
    transitions: list[Transition] = []
    for entry in declared:
        if not isinstance(entry, list | tuple) or len(entry) != 3 or entry[0] == entry[1]:
            raise _malformed(entry)
        origin, target, rate = entry
        name = f"{origin or 'birth'}→{target or 'death'}"
        ends = [np.array(None) if end is None else states.locate(end) for end in (origin, target)]
        role = f"The rate of {name}"
        rates = trace(role, rate, arguments, functools.partial(entries, role))
        if {each.shape for each in (*ends, rates)} - {()} not in ({e.shape} - {()} for e in ends):
            raise EpidriftError(
                f"{role} has shape {rates.shape}, and its states have shapes {ends[0].shape} and "
                f"{ends[1].shape}. Give one rate for each component."
            )
        while name in sources:
            name += "′"
        origins, targets, sources[name] = np.broadcast_arrays(*ends, rates)
        parts = (each.ravel().tolist() for each in (origins, targets, sources[name]))
        transitions += map(Transition, *parts)
    return Layout.of("noise source", sources), tuple(transitions)


def diffusion_approximation(
    transitions: Sequence[Transition], size: int
) -> tuple[tuple[Expr, ...], tuple[tuple[Expr, ...], ...]]:
    """The drift, and one column of noise coefficients for each transition."""
    drift = [S.Zero] * size
    columns = []
    for origin, target, rate in transitions:
        column = [S.Zero] * size
        for state, change in ((origin, -1), (target, 1)):
            if state is not None:
                drift[state] += change * rate
                column[state] += change * PositivePower(rate, S.Half)
        columns.append(tuple(column))
    return tuple(drift), tuple(columns)


def _malformed(value: object) -> EpidriftError:
    return EpidriftError(
        "transitions must be a list of (from, to, rate) between two different states, as in "
        f"[('I', 'R', lambda t, x, p: p.gamma * x.I)], with None for a birth or a death. "
        f"Got {value!r}."
    )
