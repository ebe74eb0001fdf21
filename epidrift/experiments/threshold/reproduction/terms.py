"""The infected states' drift as a table of terms, each a new infection or not."""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy import Expr

from epidrift.errors import EpidriftError, unknown
from epidrift.experiments.threshold.linear.infection import Infection
from epidrift.experiments.threshold.linear.linearisation import Linearisation
from epidrift.experiments.threshold.reproduction.flows import Flows
from epidrift.experiments.threshold.reproduction.pieces import SPREAD, Piece
from epidrift.models.expressions.sums import writing_out
from epidrift.models.printing.formulas import as_key, as_text
from epidrift.models.tracing.callables import trace
from epidrift.models.tracing.shapes import entries

NewInfections = str | Sequence[str] | Callable[..., Any]


class Term(NamedTuple):
    """Part of the drift of an infected state. It is about slope × the infected state `column`.

    `row` and `column` count among the infected states. The column may be `SPREAD`.
    """

    row: int
    column: int
    expression: Expr
    slope: Expr
    new: bool


def terms_of(flows: Flows, new: Iterable[Piece]) -> tuple[Term, ...]:
    """Like pieces with one role are collected."""
    new = set(new)
    return _collected(flows.linear, tuple((piece, piece in new) for piece in flows.terms))


@functools.lru_cache(maxsize=64)
def _collected(linear: Linearisation, roles: tuple[tuple[Piece, bool], ...]) -> tuple[Term, ...]:
    groups = defaultdict(list)
    for piece, new in roles:
        groups[piece.row, piece.column, piece.monomial, new].append(piece)
    terms, places = [], _places(linear)
    for (row, column, monomial, new), pieces in groups.items():
        if (coefficient := sympy.factor_terms(sympy.Add(*(p.coefficient for p in pieces)))) != 0:
            slope = coefficient * (pieces[0].slope / pieces[0].coefficient)
            terms.append(Term(places[row], places[column], coefficient * monomial, slope, new))
    return tuple(terms)


def _places(linear: Linearisation) -> dict[Any, int]:
    return {SPREAD: SPREAD} | {state: place for place, state in enumerate(linear.infected)}


def named_terms(flows: Flows, chosen: NewInfections, shown: set[Piece]) -> tuple[Term, ...]:
    """With the user's new infections. `shown` are those of the table that the user has seen."""
    if callable(chosen):
        return _from_function(flows.infection, chosen)
    names = [chosen] if isinstance(chosen, str) else chosen
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        raise EpidriftError(
            "new_infections must be a list of terms as the table `terms` prints them, or a "
            f"function such as lambda t, x, p: {{'E': p.beta * x.S * x.I}}, not {chosen!r}."
        )
    equations, known = flows.infection.declared.equations, defaultdict(set)
    for piece in flows.terms:
        alike = [
            each for each in flows.beside(piece, piece.row) if (each in shown) == (piece in shown)
        ]
        for members in (alike, [piece]):
            coefficient = sympy.factor_terms(sympy.Add(*(each.coefficient for each in members)))
            for spell in as_text, as_key:
                known[spell(equations, coefficient * piece.monomial)].add(piece)
        if piece.jump is not None and piece.row in equations.transitions[piece.jump].targets:
            label = equations.sources.labels[piece.jump]
            for name in (label, label.partition("[")[0]):
                known[name].add(piece)
    spelling = {_normal(name): name for name in known}
    for name in names:
        if _normal(name) not in spelling:
            raise unknown("term for new_infections", name, list(known))
    return terms_of(flows, (piece for name in names for piece in known[spelling[_normal(name)]]))


def _normal(name: str) -> tuple[str, ...]:
    """Whatever the spaces, and the order of the factors."""
    return tuple(sorted("".join(name.split()).replace("->", "→").split("*")))


def _from_function(infection: Infection, function: Callable[..., Any]) -> tuple[Term, ...]:
    model, linear = infection.model, infection.linear
    equations, role = model.sde.equations, "new_infections"

    def arrange(returned: Any) -> Any:
        if not isinstance(returned, dict):
            raise EpidriftError(
                f"{role} must return a dictionary from infected states to their rates of new "
                "infection, as in {'E': p.beta * x.S * x.I}."
            )
        rates = entries(role, [0] * equations.states.size)
        for name, rate in returned.items():
            places, rate = equations.states.locate(name), entries(role, rate)
            if rate.shape != places.shape or not set(places.flat) <= set(linear.infected):
                raise EpidriftError(
                    f"{role} gives {name!r} a rate of shape {rate.shape}. It must be among the "
                    f"infected states, and have a rate of shape {places.shape}."
                )
            rates[places] = rate if rate.shape else rate.item()
        return rates

    arguments = model.sde.arguments(model.t_end)
    fresh, terms, places = trace(role, function, arguments, arrange), [], _places(linear)
    if not any(map(linear.has_sums, equations.drift)):
        fresh = np.array(list(map(writing_out(), fresh)))
    for row, state in enumerate(linear.infected):
        for part, new in ((fresh[state], True), (equations.drift[state] - fresh[state], False)):
            if (slopes := linear.slopes(part)) is None:
                terms.append(Term(row, SPREAD, part, linear.total_slope(part), new))
            for i, slope in (slopes or {}).items():
                terms.append(Term(row, places[i], slope * equations.x[i], slope, new))
    return tuple(terms)
