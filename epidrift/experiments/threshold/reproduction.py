"""R0 by the next-generation matrix (van den Driessche and Watmough 2002).

The drift of the infected is cut into its terms. Those that make new infections form F, and all the
others form −V. R0 is the spectral radius of F V⁻¹.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.optimize
import sympy
from sympy import Expr, S

from epidrift.experiments.threshold import floquet
from epidrift.experiments.threshold.disease_free import DiseaseFreeSolution
from epidrift.experiments.threshold.linearisation import Evaluator, Linearisation
from epidrift.models.formulas.layout import Array
from epidrift.models.formulas.symbols import TIME

_LONGEST_FORMULA = 40  # operations


class Term(NamedTuple):
    """Part of the drift of the infected state `row`. It is about slope × the state `column`."""

    row: int
    column: int
    expression: Expr
    slope: Expr
    contact: bool
    """It reproduces its own state, or needs two states to meet."""
    drawn: bool
    """The state `column` loses it."""


@dataclass(frozen=True, eq=False)
class NextGeneration:
    """Terms, which of them are new infections, and their slopes as (times, terms)."""

    linear: Linearisation
    terms: list[Term]
    new: Array
    slopes: Array
    period: float

    @classmethod
    def of(
        cls, linear: Linearisation, course: DiseaseFreeSolution, values: Array
    ) -> "NextGeneration":
        """Terms are kept as they were written, and multiplied out only if that gives no split."""
        for expand in (False, True):
            terms, evaluate = _terms(linear, expand)
            slopes = evaluate(course.t, course.x, values)
            means = slopes.mean(axis=0)
            added = np.array(
                [not term.expression.could_extract_minus_sign() for term in terms], bool
            )
            gains = np.where(means == 0, added, means > 0)
            fresh = gains & np.array([not term.drawn for term in terms], bool)
            contacts = fresh & np.array([term.contact for term in terms], bool)
            # Beside contacts, a linear gain is shedding. In a linear model it is the infection.
            split = cls(linear, terms, contacts if contacts.any() else fresh, slopes, course.period)
            if split.valid and split.new.any():
                break
        return split

    @cached_property
    def F(self) -> Array:
        return self._matrices(self.new)

    @cached_property
    def V(self) -> Array:
        return -self._matrices(~self.new)

    def _matrices(self, chosen: Array) -> Array:
        size = len(self.linear.infected)
        matrices = np.zeros((len(self.slopes), size, size))
        for term, slope in itertools.compress(zip(self.terms, self.slopes.T, strict=True), chosen):
            matrices[:, term.row, term.column] += slope
        return matrices

    @cached_property
    def valid(self) -> bool:
        """Whether F is nonnegative, and without it infection only moves about and dies out."""
        if not np.isfinite(self.slopes).all():
            return False
        F, V, rounding = self.F.mean(axis=0), self.V.mean(axis=0), self._rounding
        transfers = np.diag(np.diag(V)) - V
        return bool(min(F.min(), transfers.min()) >= -rounding and self._growth(0.0) < -rounding)

    @property
    def _rounding(self) -> float:
        return 1e-12 * np.abs(self.slopes).max(initial=0.0)

    def _growth(self, share: float) -> float:
        return floquet.exponent(share * self.F - self.V, self.period)

    @property
    def growth_rate(self) -> float:
        """Without noise."""
        return self._growth(1.0) if np.isfinite(self.slopes).all() else math.nan

    @cached_property
    def r0(self) -> float:
        """With periodic rates, what F must be divided by to stop growth (Wang and Zhao 2008)."""
        if not self.valid:
            return math.nan
        generation = np.linalg.solve(self.V.mean(axis=0), self.F.mean(axis=0))
        averaged = float(np.abs(np.linalg.eigvals(generation)).max())
        if not self.period or len(generation) == 1 or not averaged:
            return averaged
        most = 2 / averaged
        while self._growth(most) < 0:
            most *= 2
            if most * averaged > 1e9:  # The stages of transmission never meet in time.
                return 0.0
        return 1 / scipy.optimize.brentq(self._growth, 0, most, xtol=1e-9 * most)

    @cached_property
    def formula(self) -> Expr | None:
        """R0 in the parameters and the disease-free state, where that is short."""
        size = len(self.linear.infected)
        if not self.valid or self.period or size > 5:
            return None
        F, V = sympy.zeros(size), sympy.zeros(size)
        for term, new in zip(self.terms, self.new, strict=True):
            (F if new else V)[term.row, term.column] += term.slope if new else -term.slope
        entered = [row for row in range(size) if any(F[row, :])]
        if len(entered) not in (1, 2) or sum(map(sympy.count_ops, [*F, *V])) > _LONGEST_FORMULA:
            return None
        # Each entry stands as one symbol, so that sums such as γ + μ are not multiplied out.
        names = {entry: sympy.Dummy() for entry in {*F, *V} if entry != 0}
        K = F.applyfunc(lambda e: names.get(e, e)) * V.applyfunc(lambda e: names.get(e, e)).inv()
        K = K.extract(entered, entered).applyfunc(sympy.factor)
        K = K.xreplace({name: entry for entry, name in names.items()}).applyfunc(sympy.signsimp)
        if len(entered) == 2 and any(K.diagonal()):
            return None
        formula = K[0] if len(entered) == 1 else sympy.sqrt(K[0, 1] * K[1, 0])
        telling = formula.free_symbols and not formula.has(TIME)
        return formula if telling and sympy.count_ops(formula) <= _LONGEST_FORMULA else None


@functools.lru_cache(maxsize=64)
def _terms(linear: Linearisation, expand: bool) -> tuple[list[Term], Evaluator]:
    equations = linear.equations
    rows = [_summands(linear, equations.drift[i], expand) for i in linear.infected]
    terms = []
    for row, summands in enumerate(rows):
        for expression in summands:
            for column, slope in enumerate(linear.slopes(expression)):
                if slope == 0:
                    continue
                is_linear = not expression.diff(linear.y[column]).has(*equations.x)
                # A share of a flow, such as p κ E, is known by the parameter that it has in common.
                rate = expression.free_symbols - set(equations.x) if is_linear else set()
                losses = [each for each in rows[column] if each.has(linear.y[column])]
                drawn = row != column and any(
                    loss == -expression or rate & loss.free_symbols for loss in losses
                )
                contact = row == column or not is_linear
                terms.append(Term(row, column, expression, slope, contact, drawn))
    return terms, linear.evaluator([term.slope for term in terms])


def _summands(linear: Linearisation, expression: Expr, expand: bool) -> list[Expr]:
    """The terms of a sum. β (1 − u) S I is one, while I (β S − γ) and β S (I + A) are two."""
    if expression.is_Add:
        return [term for part in expression.args for term in _summands(linear, part, expand)]
    if not expression.is_Mul:
        return [expression]

    def opens(factor: Expr) -> bool:
        per_capita = (expression / factor).as_coeff_Mul()[1] in linear.y
        carries = factor.has(*linear.y) and linear.without_infection(factor) == 0
        return expand or carries or (per_capita and factor.has(*linear.equations.x))

    parts = [
        _summands(linear, factor, expand) if factor.is_Add and opens(factor) else [factor]
        for factor in expression.args
    ]
    return [math.prod(choice, start=S.One) for choice in itertools.product(*parts)]
