"""A model's drift and diffusion as functions in a library's own arithmetic: NumPy, JAX or torch.

`Translation` is in real time, for the exports. `UnitClock` is for the adapters.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr, S

from epidrift.engine.problem import ROOT_STEP, STEP, Integrator, Window, WindowResult
from epidrift.models.codegen.source import build_function
from epidrift.models.expressions.functions import Where, with_safe_branches
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME, symbols
from epidrift.models.expressions.walk import containing, symbols_in
from epidrift.models.formulas.equations import Calculus, Equations

Coefficients = Callable[[Any, Any, Any], Any]
"""From (t, states, parameters) to a row for each formula, in a library's arrays."""


# `Problem.constants` are the parameters, and then these fields of the grid's `Pace`.
_DT, _ROOT_DT, _ORIGIN, _SPAN, _STEPS, _OFFSET = range(-6, 0)


class Translation:
    """The drift and the diffusion in real time, as functions of (t, states, parameters).

    Each returns a list of rows or, for a large model, one array. `drift` has a row for each state,
    and `diffusion` one for each entry of the noise matrix that is not zero. The sources are
    independent, since any correlation is in the coefficients. A nonnegative state is read as
    max(x, 0).

    Args:
        calculus: The one whose drift the library's scheme needs.
        functions: The library's `namespace`.
        scalar: Whether the code is for Python's floats, and so chooses with `if`.
    """

    _scales: tuple[Expr, Expr] = S.One, S.One
    """The factors on the drift and on the diffusion."""
    _single_precision = True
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
        self.noisy_states, sources = np.array(self.places, dtype=int).reshape(-1, 2).T
        self._in_matrix = self.noisy_states * self.sources + sources
        self.drift = self._function(self._scales[0], equations.drift_in(calculus))
        entries = [equations.noise[k][i] for i, k in self.places]
        self.diffusion = self._function(self._scales[1], entries)

    def of(self, formulas: Iterable[Expr]) -> Coefficients:
        """A function for other formulas of the model, such as its outputs."""
        return self._function(S.One, list(formulas))

    @functools.cached_property
    def columns(self) -> list[Coefficients]:
        """For each source, its coefficient for every state."""
        return [
            self._function(self._scales[1], [field.get(i, S.Zero) for i in range(self.states)])
            for field in self._equations.noise or [{}]
        ]

    def matrix(self, t: Any, x: Any, p: Any) -> Any:
        """The diffusion as states × sources, row after row, with its zeros."""
        return self.spread(self.diffusion(t, x, p), self._in_matrix, self.states * self.sources)

    def spread(self, entries: Any, places: Array, size: int) -> Any:
        """A scatter: `size` rows, with the entries at their `places` and zeros elsewhere."""
        if not isinstance(entries, list):
            return self._functions["spread"](entries, places, size)
        rows = [0.0] * size
        for place, entry in zip(places.tolist(), entries, strict=True):
            rows[place] = entry
        return rows

    @functools.cached_property
    def product(self) -> Callable[[Any, Any], Any]:
        """G dW, as a function of the entries that `diffusion` gives and of the increments."""
        entries, increments = symbols("g", len(self.places)), symbols("W", self.sources)
        terms: list[list[Expr]] = [[] for _ in range(self.states)]
        for entry, (state, source) in zip(entries, self.places, strict=True):
            terms[state].append(entry * increments[source])
        sums = [sympy.Add(*each) for each in terms]
        return build_function([entries, increments], sums, self._functions)

    def _function(self, scale: Expr, entries: Sequence[Expr]) -> Coefficients:
        """Generated code for some formulas, each multiplied by `scale`."""
        equations = self._equations
        inputs = [[TIME], equations.x, equations.p, [STEP, ROOT_STEP]]
        chooses = containing(lambda part: isinstance(part, Where))
        # A library evaluates both branches, and a NaN in the unused one would spoil a gradient.
        outputs = [
            scale * (with_safe_branches(entry) if chooses(entry) else entry)
            for entry in equations.at_positive_parts(entries)
        ]
        evaluate = build_function(
            inputs, outputs, self._functions, self._scalar, self._single_precision
        )
        return self._on_clock(evaluate, TIME in symbols_in(outputs))

    def _on_clock(self, evaluate: Callable[..., Any], timed: bool) -> Coefficients:
        return lambda t, x, p: evaluate([t], x, p, ())


class UnitClock(Translation):
    """The coefficients on a clock that reads 0, 1, 2, … at the grid's points.

    A step lasts 1 on it, so the drift is scaled by dt and the diffusion by √dt. Whole numbers add
    exactly, so no library takes a stray last step or interpolates an output.
    The functions take (clock, states, problem.constants) and return sequences.
    """

    _scales = STEP, ROOT_STEP
    _single_precision = False

    def _on_clock(self, evaluate: Callable[..., Any], timed: bool) -> Coefficients:
        """The generated code, given the real time, if it reads that, and the two scales."""

        def coefficients(clock: Any, x: Any, p: Any) -> Any:
            t = [p[_ORIGIN] + (clock + p[_OFFSET]) * p[_SPAN] / p[_STEPS]] if timed else ()
            return evaluate(t, x, p, (p[_DT], p[_ROOT_DT]))

        return coefficients

    def rows(self, increments: Array) -> Array:
        """Increments of (steps, sources, paths). A model without noise gets a row of zeros."""
        steps, rows, paths = increments.shape
        return increments if rows else np.zeros((steps, self.sources, paths))


def windowwise(solve: Callable[[Array, Window, Any], tuple[Array, Any]]) -> Integrator:
    """An integrator from `solve(x, window, carried)`, which calls a library on one window.

    That returns the states after each step, as (steps, states, paths), and whatever the library
    must carry over to the next window. The first window is given None.
    """

    def integrate(x: Array, windows: Iterable[Window]) -> Iterator[WindowResult]:
        carried = None
        for window in windows:
            trajectory, carried = solve(x, window, carried)
            x = trajectory[-1]
            yield window.stretch(trajectory)

    return integrate
