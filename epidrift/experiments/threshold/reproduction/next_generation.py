"""R0 by the next-generation matrix (van den Driessche and Watmough 2002).

The terms that make new infections form F, and all the others form −V. R0 is the spectral radius of
F V⁻¹. With periodic rates, it is what F must be divided by to stop growth (Wang and Zhao 2008).
"""

import functools
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.optimize
import sympy
from sympy import Expr

from epidrift.experiments.dynamics.perron import stability_threshold
from epidrift.experiments.threshold.linear.linearisation import Linearisation
from epidrift.experiments.threshold.linear.regime import Regime
from epidrift.experiments.threshold.reproduction.pieces import SPREAD
from epidrift.experiments.threshold.reproduction.terms import Term
from epidrift.models.expressions.functions import exact
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.structure.jacobians import Evaluator
from epidrift.models.structure.products import guarded

_ROUNDING = 1e-12
"""A rate below this share of the fastest loss is taken for a zero that rounding has moved."""
_ROOT_TOLERANCE = 1e-9
"""The relative accuracy of a periodic R0, which is well below the error of a period's steps."""
_NEGLIGIBLE = 1e-9
"""A periodic R0 below this share of that of the averaged rates is given as 0."""
_MOST_STATES, _MOST_OPERATIONS = 5, 40
"""A formula is sought for up to so many infected states, and shown if it is no longer than this."""


@dataclass(frozen=True, eq=False)
class NextGeneration:
    """One split of the linearised drift into F − V, in one regime and at given values."""

    linear: Linearisation
    terms: tuple[Term, ...]
    regime: Regime
    values: Array

    @cached_property
    def slopes(self) -> Array:
        """The slope of each term, as (times, terms)."""
        return self.regime.sample(_slopes(self.linear, self.terms), self.values)

    @cached_property
    def F(self) -> Array:
        """The new infections, as (times, infected, infected)."""
        return self._matrices(new=True)

    @cached_property
    def V(self) -> Array:
        """The losses less the transfers, as (times, infected, infected)."""
        return -self._matrices(new=False)

    def _matrices(self, new: bool) -> Array:
        size = len(self.linear.infected)
        matrices = np.zeros((len(self.slopes), size, size))
        for term, slope in zip(self.terms, self.slopes.T, strict=True):
            if term.new == new and term.column != SPREAD:
                matrices[:, term.row, term.column] += slope
        if rows := _rows_of_long_sums(self.linear, self.terms, new):
            matrices += self.regime.sample(rows, self.values)
        return matrices

    @cached_property
    def valid(self) -> bool:
        """Whether F is nonnegative, and without it infection only moves about and dies out."""
        if not np.isfinite(self.slopes).all():
            return False
        F, V = self.regime.mean(self.F), self.regime.mean(self.V)
        rounding = _ROUNDING * np.abs(V.diagonal()).max()
        transfers = np.diag(V.diagonal()) - V
        return bool(min(F.min(), transfers.min()) >= -rounding and self._growth(0.0) < -rounding)

    def _growth(self, factor: float) -> float:
        """The growth rate, if all new infections are multiplied by a factor."""
        return self.regime.exponent(factor * self.F - self.V)

    @cached_property
    def r0(self) -> float:
        """The basic reproduction number, or NaN if the split is not `valid`."""
        if not self.valid:
            return math.nan
        F, V = self.regime.mean(self.F), self.regime.mean(self.V)
        radius = float(np.abs(np.linalg.eigvals(np.linalg.solve(V, F))).max())
        averaged = max(stability_threshold(radius, radius, lambda r0: F - max(r0, 0) * V), 0.0)
        # With one infected state, the averaged rates give the periodic R0 exactly.
        if not self.regime.period or len(F) == 1 or not averaged:
            return averaged

        enough = 2 / averaged
        while self._growth(enough) < 0:
            enough *= 2
            if 1 / enough < _NEGLIGIBLE * averaged:  # The stages of transmission never meet.
                return 0.0
        return 1 / scipy.optimize.brentq(self._growth, 0, enough, xtol=_ROOT_TOLERANCE * enough)

    @cached_property
    def formula(self) -> Expr | None:
        """R0 in the parameters and the disease-free state, where that is short and says more."""
        size = len(self.linear.infected)
        is_long = size > _MOST_STATES or any(self.linear.has_sums(t.expression) for t in self.terms)
        if not self.valid or self.regime.period or self.regime.environment or is_long:
            return None
        F, rest = sympy.zeros(size), sympy.zeros(size)
        for term in self.terms:
            (F if term.new else rest)[term.row, term.column] += term.slope
        formula = _spectral_radius(F, V=-rest)
        if formula is None or not formula.free_symbols or formula.has(TIME):
            return None
        number, symbolic = formula.as_independent(*formula.free_symbols, as_Add=False)
        if not number.is_Rational:
            formula = exact(float(f"{float(number):.8g}")) * symbolic
        return formula if sympy.count_ops(formula) <= _MOST_OPERATIONS else None


def _spectral_radius(F: sympy.Matrix, V: sympy.Matrix) -> Expr | None:
    """That of F V⁻¹, if infection enters one state, or two that infect only each other."""
    entered = [row for row in range(F.rows) if any(F[row, :])]
    if len(entered) not in (1, 2) or sum(map(sympy.count_ops, [*F, *V])) > _MOST_OPERATIONS:
        return None
    # Each entry stands as one symbol, so that sums such as γ + μ are not multiplied out.
    names = {entry: sympy.Dummy() for entry in {*F, *V} if entry != 0}
    F, V = (matrix.applyfunc(lambda entry: names.get(entry, entry)) for matrix in (F, V))
    K = (F * V.inv()).extract(entered, entered).applyfunc(sympy.factor)
    K = K.xreplace({name: entry for entry, name in names.items()}).applyfunc(sympy.signsimp)
    if len(entered) == 1:
        return K[0, 0]
    return None if any(K.diagonal()) else sympy.sqrt(K[0, 1] * K[1, 0])


@functools.lru_cache(maxsize=64)
def _slopes(linear: Linearisation, terms: tuple[Term, ...]) -> Evaluator:
    return linear.evaluator([guarded(term.slope) for term in terms])


@functools.lru_cache(maxsize=64)
def _rows_of_long_sums(
    linear: Linearisation, terms: tuple[Term, ...], new: bool
) -> Evaluator | None:
    """A function for the matrix of the `SPREAD` terms with one role, if there are any."""
    rows: list[list[Expr]] = [[] for _ in linear.infected]
    for term in terms:
        if term.column == SPREAD and term.new == new:
            rows[term.row].append(term.expression)
    return linear.slopes_of([sympy.Add(*row) for row in rows]) if any(rows) else None
