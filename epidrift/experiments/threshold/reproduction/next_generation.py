"""R0 by the next-generation matrix (van den Driessche and Watmough 2002).

The terms that make new infections form F, and all the others form −V. R0 is the spectral radius of
F V⁻¹.
"""

import functools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.optimize
import sympy
from sympy import Expr

from epidrift.experiments.dynamics.perron import confirmed
from epidrift.experiments.threshold.linear.linearisation import Linearisation
from epidrift.experiments.threshold.linear.regime import Regime
from epidrift.experiments.threshold.reproduction.pieces import SPREAD
from epidrift.experiments.threshold.reproduction.terms import Term
from epidrift.models.expressions.functions import exact
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.structure.jacobians import Evaluator

_LONGEST_FORMULA = 40  # operations


@dataclass(frozen=True, eq=False)
class NextGeneration:
    linear: Linearisation
    terms: tuple[Term, ...]
    regime: Regime
    values: Array

    @cached_property
    def slopes(self) -> Array:
        """As (times, terms)."""
        return self.regime.sample(_slopes(self.linear, self.terms), self.values)

    @cached_property
    def F(self) -> Array:
        return self._matrices(new=True)

    @cached_property
    def V(self) -> Array:
        return -self._matrices(new=False)

    def _matrices(self, new: bool) -> Array:
        size = len(self.linear.infected)
        matrices = np.zeros((len(self.slopes), size, size))
        for term, slope in zip(self.terms, self.slopes.T, strict=True):
            if term.new == new and term.column != SPREAD:
                matrices[:, term.row, term.column] += slope
        if rows := _spread_rows(self.linear, self.terms, new):
            matrices += self.regime.sample(rows, self.values)
        return matrices

    @cached_property
    def valid(self) -> bool:
        """Whether F is nonnegative, and without it infection only moves about and dies out."""
        if not np.isfinite(self.slopes).all():
            return False
        F, V = self.regime.mean(self.F), self.regime.mean(self.V)
        rounding = 1e-12 * np.abs(V.diagonal()).max()
        transfers = np.diag(V.diagonal()) - V
        return bool(min(F.min(), transfers.min()) >= -rounding and self._growth(0.0) < -rounding)

    def _growth(self, share: float) -> float:
        return self.regime.exponent(share * self.F - self.V)

    @cached_property
    def r0(self) -> float:
        """With periodic rates, what F must be divided by to stop growth (Wang and Zhao 2008)."""
        if not self.valid:
            return math.nan
        F, V = self.regime.mean(self.F), self.regime.mean(self.V)
        averaged = float(np.abs(np.linalg.eigvals(np.linalg.solve(V, F))).max())
        averaged = max(confirmed(averaged, averaged, lambda r0: F - max(r0, 0) * V), 0.0)
        if not self.regime.period or len(F) == 1 or not averaged:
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
        if not self.valid or self.regime.period or self.regime.environment or size > 5:
            return None
        if any(self.linear.has_sums(term.expression) for term in self.terms):
            return None
        F, V = sympy.zeros(size), sympy.zeros(size)
        for row, column, _, slope, new in self.terms:
            (F if new else V)[row, column] += slope if new else -slope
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
        number, rest = formula.as_independent(*formula.free_symbols, as_Add=False)
        formula = formula if number.is_Rational else exact(float(f"{float(number):.8g}")) * rest
        telling = formula.free_symbols and not formula.has(TIME)
        return formula if telling and sympy.count_ops(formula) <= _LONGEST_FORMULA else None


@functools.lru_cache(maxsize=64)
def _slopes(linear: Linearisation, terms: tuple[Term, ...]) -> Evaluator:
    return linear.evaluator([term.slope for term in terms])


@functools.lru_cache(maxsize=64)
def _spread_rows(linear: Linearisation, terms: tuple[Term, ...], new: bool) -> Evaluator | None:
    rows: list[list[Expr]] = [[] for _ in linear.infected]
    for term in terms:
        rows[term.row] += [term.expression] * (term.column == SPREAD and term.new == new)
    return linear.slopes_of([sympy.Add(*row) for row in rows]) if any(rows) else None
