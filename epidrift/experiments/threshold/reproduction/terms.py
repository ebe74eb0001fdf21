"""The infected states' drift as a table of terms, each a new infection or not.

The table is that of `Threshold.terms`. Its roles come from `roles`, or from the user's
`new_infections`: the names of terms or transitions, or a function.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import sympy
from sympy import Expr

from epidrift.errors import EpidriftError, unknown
from epidrift.experiments.threshold.linear.infection import Infection
from epidrift.experiments.threshold.linear.linearisation import Linearisation
from epidrift.experiments.threshold.reproduction.pieces import SPREAD, Piece, Pieces, grouped
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.sums import writing_out
from epidrift.models.printing.formulas import as_key, as_text
from epidrift.models.tracing.callables import trace
from epidrift.models.tracing.shapes import entries
from epidrift.spelling import argument

NewInfections = str | Sequence[str] | Callable[..., Any]


class Term(NamedTuple):
    """A part of an infected state's drift, which is about slope × the infected state `column`.

    `row` and `column` count among the infected states alone, as F and V do. The column may be
    `SPREAD`. A `new` term belongs to F, and any other to −V.
    """

    row: int
    column: int
    expression: Expr
    slope: Expr
    new: bool


def terms_of(table: Pieces, new: set[Piece]) -> tuple[Term, ...]:
    """The terms, if these pieces are the new infections. Like pieces with one role make a term."""
    return _collected(table.linear, tuple(table.infected_pieces), frozenset(new))


@functools.lru_cache(maxsize=64)
def _collected(
    linear: Linearisation, pieces: tuple[Piece, ...], new: frozenset[Piece]
) -> tuple[Term, ...]:
    """The terms of some pieces, of which some are new. Pieces that cancel give none."""
    places, terms = _places(linear), []
    groups = grouped(pieces, lambda piece: (piece.row, piece.column, piece.monomial, piece in new))
    for (row, column, monomial, is_new), alike in groups.items():
        if (coefficient := _joint_coefficient(alike)) != 0:
            slope = coefficient * (alike[0].slope / alike[0].coefficient)
            terms.append(Term(places[row], places[column], coefficient * monomial, slope, is_new))
    return tuple(terms)


def _joint_coefficient(pieces: list[Piece]) -> Expr:
    return sympy.factor_terms(sympy.Add(*(piece.coefficient for piece in pieces)))


def _places(linear: Linearisation) -> dict[int | None, int]:
    """The row and column in F and V of each infected state."""
    return {SPREAD: SPREAD, **{state: place for place, state in enumerate(linear.infected)}}


def named_terms(table: Pieces, chosen: NewInfections, default: set[Piece]) -> tuple[Term, ...]:
    """The terms with the user's new infections. `default` are those that the user saw without."""
    if callable(chosen):
        return _terms_from_function(table.infection, chosen)
    names = [chosen] if isinstance(chosen, str) else chosen
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        raise EpidriftError(
            f"{argument('new_infections')} must be a list of terms as the table `terms` prints "
            "them, or a function such as lambda t, x, p: {'E': p.beta * x.S * x.I}, not "
            f"{chosen!r}."
        )
    known = _pieces_by_name(table, default)
    spellings = {_normalised(name): name for name in known}
    for name in names:
        if _normalised(name) not in spellings:
            raise unknown(f"term for {argument('new_infections')}", name, list(known))
    return terms_of(table, {p for name in names for p in known[spellings[_normalised(name)]]})


def _pieces_by_name(table: Pieces, default: set[Piece]) -> dict[str, set[Piece]]:
    """The pieces that each name stands for: a printed term, one piece of it, or a transition."""
    equations = table.infection.declared.equations
    known = defaultdict(set)
    for piece in table.infected_pieces:
        alike = table.alike(piece, [piece.row])
        same_term = [each for each in alike if (each in default) == (piece in default)]
        for members in (same_term, [piece]):
            formula = _joint_coefficient(members) * piece.monomial
            known[as_text(equations, formula)].add(piece)
            known[as_key(equations, formula)].add(piece)
        if piece.jump is not None and piece.row in equations.transitions[piece.jump].targets:
            transition = equations.sources.labels[piece.jump]
            known[transition].add(piece)
            known[transition.partition("[")[0]].add(piece)  # the name of its whole array
    return known


def _normalised(name: str) -> tuple[str, ...]:
    """A name without its spaces, and whatever the order of its factors."""
    return tuple(sorted("".join(name.split()).replace("->", "→").split("*")))


def _terms_from_function(infection: Infection, function: Callable[..., Any]) -> tuple[Term, ...]:
    """The terms of a function's rates, which are new, and of the rest of each drift."""
    model, linear = infection.model, infection.linear
    equations = model.sde.equations
    arrange = functools.partial(_rates_by_state, infection)
    new_rates = list(trace("new_infections", function, model.sde.arguments(model.t_end), arrange))
    if not any(map(linear.has_sums, equations.drift)):
        new_rates = list(map(writing_out(), new_rates))  # or they would not cancel in the drift

    places = _places(linear)
    terms = []
    for row, state in enumerate(linear.infected):
        rest = equations.drift[state] - new_rates[state]
        for part, new in ((new_rates[state], True), (rest, False)):
            slopes = linear.slopes(part)
            if slopes is None:
                terms.append(Term(row, SPREAD, part, linear.total_slope(part), new))
            else:
                terms += [
                    Term(row, places[i], s * equations.x[i], s, new) for i, s in slopes.items()
                ]
    return tuple(terms)


def _rates_by_state(infection: Infection, returned: Any) -> Array:
    """What the user's function returned, as one formula for each state of the model."""
    states, role = infection.model.sde.equations.states, argument("new_infections")
    if not isinstance(returned, dict):
        raise EpidriftError(
            f"{role} must return a dictionary from infected states to their rates of new "
            "infection, as in {'E': p.beta * x.S * x.I}."
        )
    rates = entries(role, [0] * states.size)
    for name, value in returned.items():
        places = states.locate(name)
        rate = entries(role, value)
        if rate.shape != places.shape or not set(places.flat) <= set(infection.infected):
            raise EpidriftError(
                f"{role} gives {name!r} a rate of shape {rate.shape}. It must be among the "
                f"infected states, and have a rate of shape {places.shape}."
            )
        rates[places] = rate if rate.shape else rate.item()
    return rates
