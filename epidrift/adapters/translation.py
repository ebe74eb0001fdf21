"""A model's coefficients as functions in a library's own arithmetic."""

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.engine.problem import ROOT_STEP, STEP
from epidrift.models.codegen.source import build_function
from epidrift.models.expressions.functions import Where, with_safe_branches
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME, symbols
from epidrift.models.expressions.walk import containing, symbols_in
from epidrift.models.formulas.equations import Calculus, Equations

Coefficients = Callable[[Any, Any, Any], Any]


class Translation:
    """The coefficients in real time, as functions from (t, states, parameters) to sequences.

    Each is a list or, for a large model, one array. They are those of independent sources, in the
    calculus asked for, and at max(x, 0) for each nonnegative state. `functions` is the library's
    `namespace`. `scalar` code chooses with `if`.
    """

    _scales: tuple[Expr, Expr] = S.One, S.One
    """The factors on the drift and on the diffusion."""
    _narrow = True
    """Whether the states may be float32."""

    def __init__(
        self,
        equations: Equations,
        calculus: Calculus,
        functions: Mapping[str, Any],
        scalar: bool = False,
    ) -> None:
        self._equations, self._functions, self._scalar = equations, functions, scalar
        self.states = equations.states.size
        # Libraries need one source at least. A model without noise gets one that drives nothing.
        self.sources = max(1, equations.sources.size)
        self.places = [(i, k) for k, field in enumerate(equations.noise) for i in field]
        """The (state, source) of each value that `diffusion` returns."""
        self.noisy_states = np.array([state for state, _ in self.places], dtype=int)
        self.drift = self._function(self._scales[0], equations.drift_in(calculus))
        entries = [equations.noise[k][i] for i, k in self.places]
        self.diffusion = self._function(self._scales[1], entries)

    def of(self, formulas: Iterable[Expr]) -> Coefficients:
        """Other formulas of the model, such as its outputs."""
        return self._function(S.One, list(formulas))

    def column(self, source: int) -> Coefficients:
        """One source's coefficient for every state."""
        field = self._equations.noise[source] if self._equations.noise else {}
        return self._function(self._scales[1], [field.get(i, S.Zero) for i in range(self.states)])

    @functools.cached_property
    def columns(self) -> list[Coefficients]:
        return [self.column(source) for source in range(self.sources)]

    def matrix(self, t: Any, x: Any, p: Any) -> Any:
        """The diffusion as states × sources, row after row, with its zeros."""
        return self.spread(self.diffusion(t, x, p), self._in_matrix, self.states * self.sources)

    @functools.cached_property
    def _in_matrix(self) -> Array:
        return np.array([state * self.sources + source for state, source in self.places], dtype=int)

    def spread(self, entries: Any, places: Array, size: int) -> Any:
        """Some of `size` rows, of which the others are zero."""
        if not isinstance(entries, list):
            return self._functions["spread"](entries, places, size)
        rows = [0.0] * size
        for place, entry in zip(places.tolist(), entries, strict=True):
            rows[place] = entry
        return rows

    @functools.cached_property
    def product(self) -> Callable[[Any, Any], Any]:
        """From what `diffusion` gives and from the increments, the change in each state."""
        entries, increments = symbols("g", len(self.places)), symbols("W", self.sources)
        terms: list[list[Expr]] = [[] for _ in range(self.states)]
        for entry, (state, source) in zip(entries, self.places, strict=True):
            terms[state].append(entry * increments[source])
        sums = [sympy.Add(*each) for each in terms]
        return build_function([entries, increments], sums, self._functions)

    def _function(self, scale: Expr, entries: Sequence[Expr]) -> Coefficients:
        equations = self._equations
        inputs = [[TIME], equations.x, equations.p, [STEP, ROOT_STEP]]
        chooses = containing(lambda part: isinstance(part, Where))
        outputs = [
            scale * (with_safe_branches(entry) if chooses(entry) else entry)
            for entry in equations.guarded(entries)
        ]
        evaluate = build_function(inputs, outputs, self._functions, self._scalar, self._narrow)
        return self._on_clock(evaluate, TIME in symbols_in(outputs))

    def _on_clock(self, evaluate: Callable[..., Any], timed: bool) -> Coefficients:
        return lambda t, x, p: evaluate([t], x, p, ())


class UnitClock(Translation):
    """The coefficients on a clock that reads 0, 1, 2, … at the grid's points.

    Whole numbers add exactly, so no library takes a stray last step or interpolates an output.
    The functions take (clock, states, problem.constants) and return sequences.
    """

    _scales = STEP, ROOT_STEP
    _narrow = False

    def _on_clock(self, evaluate: Callable[..., Any], timed: bool) -> Coefficients:
        """The constants end with the fields of a `Pace`."""
        if not timed:
            return lambda t, x, p: evaluate((), x, p, (p[-6], p[-5]))
        return lambda t, x, p: evaluate([p[-4] + (t + p[-1]) * p[-3] / p[-2]], x, p, (p[-6], p[-5]))

    def rows(self, increments: Array) -> Array:
        """Increments with a row for each of `sources`, which are zeros if there are none."""
        steps, rows, paths = increments.shape
        return increments if rows else np.zeros((steps, self.sources, paths))
