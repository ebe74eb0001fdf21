"""What a particle expects of each column of the data, and what it must remember for that.

An *increase* needs a snapshot from where its window starts. That holds the states which the running
total reads, and not the total itself, since iterated filtering moves the parameters in a window.

Where the reported share ρ of a total Q varies, the mean report is ∫ ρ dQ over the window. A
particle *accrues* that integral, leg by leg. It is exact for a ρ that is constant within each leg,
and else has the midpoint rule in time. It reads the states by the trapezoidal rule or, as Itô's
integral needs, at the start of the leg if they are random.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy
from sympy import Expr

from epidrift.engine.compiled.lanes import LaneCode
from epidrift.engine.particles.formulas import compiled
from epidrift.models.expressions.functions import Less, Where
from epidrift.models.expressions.instants import at_exact_times
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.literal import Minus, Over, Times
from epidrift.models.expressions.symbols import TIME, symbol, symbols
from epidrift.models.expressions.tables import with_per_path_rows
from epidrift.models.expressions.walk import substitution
from epidrift.models.formulas.equations import Equations

NUMBERS = "start", "trials", "completeness"
"""What the data give each column in each row. The first is the start of its window."""


class Column(NamedTuple):
    """One column's `ColumnFormulas`, and how they are read.

    Attributes:
        total: The position in `terms` of the total whose increase is observed, if one is.
        share: The reported share of that total, if it varies.
        has_trials: Whether the data give the trials of a binomial.
        has_completeness: Whether they give the share of each count that is in so far.
    """

    terms: tuple[Expr, ...]
    total: int | None
    share: Expr | None
    has_trials: bool
    has_completeness: bool


class Expectations:
    """The compiled formulas of some columns. They hold for any data and any values.

    A particle's rows are its states; from `first_accrual` on, each accrued total, and then the
    `remembered` states as they were when the leg began; and after those, its snapshots and its own
    parameters, which are those at the positions `per_path`.

    Attributes:
        snapshots: For each column, the rows of which it needs a snapshot.
        accruals: The code that brings the totals and the remembered states to the end of a leg.
            It reads the states, the parameters and those rows, and when the leg begins and ends.
        terms: The code for each column's mean and settings, and last for the sum of the states. It
            reads the same rows and the snapshots, and each column's `NUMBERS` for the row.
        first_terms: (columns + 1,). Where each column's terms begin.
        is_shared: For each term, whether all particles have one value of it.
    """

    def __init__(
        self,
        equations: Equations,
        columns: Sequence[Column],
        per_path: Sequence[int],
        first_accrual: int,
    ) -> None:
        self._equations, self._per_path = equations, per_path
        accruing = {k: column for k, column in enumerate(columns) if column.share is not None}
        accrued = {k: symbol("accrued", k) for k in accruing}
        read = [part for c in accruing.values() for part in (c.terms[c.total or 0], c.share)]
        self.remembered = sorted(equations.states_in(read))
        previous = {equations.x[state]: symbol("previous", state) for state in self.remembered}
        self.accrual_rows = slice(first_accrual, first_accrual + len(accrued) + len(previous))
        inputs = [
            *equations.x,
            *(equations.p[k] for k in per_path),
            *accrued.values(),
            *previous.values(),
        ]

        row_of = {x: row for row, x in enumerate(equations.x)}
        row_of |= {total: row for row, total in enumerate(accrued.values(), first_accrual)}
        self.snapshots: list[list[int]] = []
        terms: list[Expr] = []
        earlier: list[Expr] = []
        first_terms = [0]
        for k, column in enumerate(columns):
            totals = [] if column.total is None else [column.terms[column.total]]
            kept = [equations.x[state] for state in sorted(equations.states_in(totals))]
            kept += [accrued[k]] if k in accrued else []
            then = {each: symbol("then", j) for j, each in enumerate(kept, len(earlier))}
            self.snapshots.append([row_of[each] for each in kept])
            earlier += then.values()
            terms += self._terms(column, k, then)
            first_terms.append(len(terms))

        self.first_terms: Array = np.array(first_terms)
        differing = {*inputs, *earlier}
        self.is_shared = [not term.free_symbols & differing for term in terms]
        numbers = [each for kind in NUMBERS for each in symbols(kind, len(columns))]
        self.terms = compiled([*inputs, *earlier, *numbers], [*terms, sympy.Add(*equations.x)])
        self.accruals: LaneCode = self.terms  # It is never called if nothing accrues.
        if accruing:
            totals = [accrued[k] + self._reported_in_leg(c, previous) for k, c in accruing.items()]
            self.accruals = compiled([*inputs, *symbols("span", 2)], [*totals, *previous])

    def rows_read(self, first_parameter: int) -> Array:
        """The rows of a particle that both codes read: states, parameters and accruals."""
        parameters = slice(first_parameter, first_parameter + len(self._per_path))
        return np.r_[: self._equations.states.size, parameters, self.accrual_rows]

    def _terms(self, column: Column, number: int, then: dict[Expr, Expr]) -> list[Expr]:
        """A column's mean and settings. `then` has the symbols of its snapshot."""
        at_start = substitution({**then, TIME: symbol("start", number)})
        terms = [self._at_an_instant(term) for term in column.terms]
        if column.total is not None:
            terms[column.total] = Minus(terms[column.total], at_start(terms[column.total]))
        quantity, fraction, *settings = terms
        mean = Times(fraction, quantity)
        if column.share is not None:
            reported = symbol("accrued", number) - at_start(symbol("accrued", number))
            # For a binomial the mean is the probability, of which each trial has its own.
            by_trial = Where(Less(0, terms[-1]), Over(reported, terms[-1]), mean)
            mean = by_trial if column.total else reported
        if column.has_completeness:
            mean = Times(symbol("completeness", number), mean)
        return [mean, *settings, *([symbol("trials", number)] if column.has_trials else [])]

    def _reported_in_leg(self, column: Column, previous: dict[Expr, Expr]) -> Expr:
        begin, end = symbols("span", 2)
        total = self._at_an_instant(column.terms[column.total or 0])
        increase = Minus(
            substitution({TIME: end})(total), substitution({**previous, TIME: begin})(total)
        )
        share = self._at_an_instant(column.share)
        at_first = substitution(previous)(share)
        return Times(at_first if self._equations.is_random else (at_first + share) / 2, increase)

    def _at_an_instant(self, formula: Expr) -> Expr:
        (positive,) = self._equations.at_positive_parts([formula])
        return with_per_path_rows(at_exact_times(positive), self._per_path)


expectations = functools.lru_cache(maxsize=64)(Expectations)
