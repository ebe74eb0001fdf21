"""Reading off the equation that a user's stepper solves, from single very short steps.

To second order a step is x + a h + Σ G_k dW_k + Σ Q_jk dW_j dW_k, as in the Itô–Taylor expansion.
Central differences in dW give G and Q, and the Itô drift is a + Σ Q_kk. These are compared with the
model's own. Nothing here is random, so a correct scheme is not accused by chance. A difference
counts only if it stays when the step shrinks a hundredfold.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from sympy import S

from epidrift.adapters.solver import Solver
from epidrift.adapters.stepper import BatchStep, Stepper, batch_step
from epidrift.engine.grid import Grid
from epidrift.engine.problem import Problem
from epidrift.errors import listing
from epidrift.experiments.validation.levels import CoupledLevels, state_scales
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Field, combination

_LONGER, _SHORTER = 1e-6, 1e-8
"""The two steps, as shares of the run. Their increments differ tenfold."""
_POINTS = 24
_SMALLEST, _LARGEST = 1e-4, 1e3
"""The states that are probed, as multiples of their scales: off zero, and not exploding."""
_AFTER_GRID = 1e-5
"""How far after a time of the grid a step begins, as a share of the run. No rate jumps there."""
_NO_TIME, _RESTORED = 1e-12, 1e-10
"""A step of the first share of h moves x by rounding alone, if by under the second share of x."""
_TOLERANCE = 1e-4
"""The relative difference from the model that counts. Truncation leaves less at `_SHORTER`."""
_STAYS = 0.7
"""The share of a difference that must stay at the shorter step. Truncation's would fall to 0.1."""
_CLOSE = 0.02
"""How nearly a difference must fit a known mistake to be given its name."""
_MISSING_DT = 30
"""A drift without its factor dt grows a hundredfold at the shorter step, far over this."""
_NO_MILSTEIN_ORDER = 0.5
"""The strong order of a consistent scheme whose quadratic terms are wrong."""


class Expansion(NamedTuple):
    """The coefficients of a step at some points.

    Attributes:
        drift: a + Σ Q_kk, as (states, points).
        noise: G, as (states, sources, points).
        quadratic: Q, as (states, pairs j ≤ k, points).
    """

    drift: Array
    noise: Array
    quadratic: Array


class Fault(NamedTuple):
    """What a stepper gets wrong. With the `right_limit`, it only falls short of its order."""

    reason: str
    right_limit: bool


def find_fault(solver: Solver, levels: CoupledLevels) -> Fault | None:
    """What a stepper gets wrong, if anything is found. Other solvers cannot be probed."""
    if not isinstance(solver, Stepper):
        return None
    with np.errstate(all="ignore"):
        return _Probe(solver, levels).fault()


def _points(levels: CoupledLevels) -> tuple[Array, Array]:
    """Times, and states of (states, points), that the paths visit.

    They keep away from zero, where a scheme may rightly clip.
    """
    values, nonnegative = levels.limit.values, list(levels.equations.nonnegative)
    scale = state_scales(values)[:, None]
    bounded = np.asarray((np.abs(values) < _LARGEST * scale).all(axis=1))
    off_zero = (values > _SMALLEST * scale) | ~values.any(axis=0)
    inside = bounded & off_zero[:, nonnegative].all(axis=1)
    times, paths = np.nonzero(inside[:-1] if inside[:-1].any() else bounded[:-1])
    chosen = np.unique(np.linspace(0, len(times) - 1, _POINTS).astype(int))
    times, paths = times[chosen], paths[chosen]
    return levels.times[times] + _AFTER_GRID * levels.span, values[times, :, paths].T


def _norm(values: Array) -> float:
    return float(np.sqrt(np.nansum(values**2)))


def _multiple(found: Array, wanted: Array) -> float | None:
    """The c for which found ≈ c × wanted, if there is one."""
    if not _norm(wanted):
        return None
    factor = float(np.nansum(found * wanted)) / _norm(wanted) ** 2
    return factor if _norm(found - factor * wanted) <= _CLOSE * _norm(found) else None


class _Probe:
    """The model's expansion beside the stepper's at two steps, and the mistakes that they show.

    A mistake is worded with {} for the states, so that states with the same one are named together.

    Attributes:
        t, x: The points at which steps are taken.
        pairs: The pairs of sources j ≤ k, in the order of `Expansion.quadratic`.
    """

    def __init__(self, stepper: Stepper, levels: CoupledLevels) -> None:
        self.stepper, self.sde, self.span = stepper, levels.model.sde, levels.span
        self.equations = equations = levels.equations
        self.t, self.x = _points(levels)
        self.pairs = list(itertools.combinations_with_replacement(range(equations.sources.size), 2))
        grid = Grid.even(levels.t_end, levels.steps[0], self.sde.t_start)
        problem = Problem(equations, self.sde.start, self.sde.values, grid, "ito")
        advance = batch_step(stepper.step, problem)
        self.longer = self._measured(advance, _LONGER * self.span)
        self.shorter = self._measured(advance, _SHORTER * self.span)
        self.expected = self._expected()

    def fault(self) -> Fault | None:
        """A wrong noise or drift, or else a wrong Milstein term, if the claimed order needs it."""
        mistakes = defaultdict(list)
        for part, describe in (("noise", self._noise_mistake), ("drift", self._drift_mistake)):
            for state, label in self._deviating(part):
                mistakes[describe(state)].append(label)
        if mistakes:
            findings = [text.format(listing(states)) for text, states in mistakes.items()]
            return Fault(f"it converges to another process: {'; '.join(findings)}", False)
        claimed = self.stepper.order_for(self.equations)
        if claimed > _NO_MILSTEIN_ORDER and (cause := self._milstein_mistake()):
            shortfall = f"at order {_NO_MILSTEIN_ORDER}, lower than the {claimed:g} claimed"
            return Fault(f"it converges to the right process, but {shortfall}: {cause}", True)
        return None

    def _measured(self, advance: BatchStep, h: float) -> Expansion:
        """The stepper's expansion, from steps with dW = 0, and ±√h in one or two sources."""
        sources, pairs = self.equations.sources.size, self.pairs
        directions = np.zeros((sources, len(pairs)))
        for column, pair in enumerate(pairs):
            directions[pair, column] = 1
        dW = math.sqrt(h) * np.hstack([np.zeros((sources, 1)), directions, -directions])

        def move(time: float, y: Array) -> Array:
            """The change from one point under each increment, as (states, increments)."""
            # A scheme may restore a conserved total, and so move by what rounding had added to it.
            restored = advance(time, y[:, None], _NO_TIME * h, 0 * dW[:, :1])
            by_rounding = np.abs(restored - y[:, None]) <= _RESTORED * np.abs(y).max()
            origin = np.where(by_rounding, restored, y[:, None])
            return advance(time, y[:, None].repeat(dW.shape[1], axis=1), h, dW) - origin

        moves = np.stack(list(map(move, self.t, self.x.T)), axis=-1)
        still, forth, back = np.split(moves, [1, 1 + len(pairs)], axis=1)
        single = [pairs.index((k, k)) for k in range(sources)]
        quadratic = ((forth + back) / 2 - still) / h
        for column, (j, k) in enumerate(pairs):
            if j != k:  # A step in two sources also holds the square of each.
                quadratic[:, column] -= quadratic[:, single[j]] + quadratic[:, single[k]]
        drift = still[:, 0] / h + quadratic[:, single].sum(axis=1)
        return Expansion(drift, (forth - back)[:, single] / (2 * math.sqrt(h)), quadratic)

    def _expected(self) -> Expansion:
        """The model's own expansion, which is Milstein's scheme without the Lévy areas."""
        terms = self.equations.milstein_terms
        quadratic = [
            combination((S.Half, terms.get(pair, {})) for pair in {(j, k), (k, j)})
            for j, k in self.pairs
        ]
        drift = self._evaluated([dict(enumerate(self.equations.drift_in("ito")))])[:, 0]
        return Expansion(drift, self._evaluated(self.equations.noise), self._evaluated(quadratic))

    def _evaluated(self, fields: Sequence[Field]) -> Array:
        """Vector fields at the points, as (states, fields, points)."""
        states, points = self.x.shape
        entries = (field.get(i, S.Zero) for i in range(states) for field in fields)
        evaluate = self.equations.evaluator(self.equations.at_positive_parts(entries))
        return evaluate(self.t, self.x, self.sde.values).reshape(states, len(fields), points)

    def _deviating(self, part: str, columns: Any = slice(None)) -> Iterator[tuple[int, str]]:
        """Each state, with its label, for which a part differs from the model's at both steps."""
        h = _SHORTER * self.span
        rounding = 100 * np.finfo(float).eps / (math.sqrt(h) if part == "noise" else h)
        wanted, longer, shorter = (
            getattr(each, part)[:, columns] for each in (self.expected, self.longer, self.shorter)
        )
        for state, values in enumerate(self.x):
            gap = _norm(shorter[state] - wanted[state])
            # A state may be computed from the largest ones, as R = N − S − I is.
            size = _norm(values) + _norm(self.x) / 10
            allowed = _TOLERANCE * _norm(wanted[state]) + rounding * size
            if gap > allowed and gap > _STAYS * _norm(longer[state] - wanted[state]):
                yield state, self.equations.states.labels[state]

    def _noise_mistake(self, state: int) -> str:
        """The known mistake that fits a state's row of G: in its size, or in its covariances."""
        wanted, found = self.expected.noise, self.shorter.noise
        before, after = _norm(self.longer.noise[state]), _norm(found[state])
        if after == 0:
            return "the noise of {} is missing"
        # G should not depend on the step. Each stray √dt shows as a factor of ten between the two.
        if math.isclose(before, 10 * after, rel_tol=0.1):
            return (
                "the noise of {} is too weak by a factor √dt, as if dW were multiplied by √dt again"
            )
        if math.isclose(10 * before, after, rel_tol=0.1):
            return (
                "the noise of {} is too strong by a factor 1/√dt, as if dW were a standard normal"
            )
        factor = _multiple(found[state], wanted[state])
        if factor is not None and factor > 0:
            direction = "weak" if factor < 1 else "strong"
            return f"the noise of {{}} is too {direction}, by a factor of {factor:.4g}"
        # This state's covariance with each state: its row of G Gᵀ.
        target, actual = (np.einsum("kp,jkp->jp", G[state], G) for G in (wanted, found))
        if _norm(actual - target) <= _CLOSE * _norm(target):
            return (
                "the noise of {} has the right distribution, but follows the increments with "
                "another sign or order"
            )
        if _norm(actual[state] - target[state]) > _CLOSE * _norm(target[state]):
            return f"the noise of {{}} is off{_by(found[state], wanted[state])}"
        if math.isclose(_norm(actual), _norm(target), rel_tol=_CLOSE):
            return "the noise of {} has the wrong sign against that of another state"
        if _norm(actual) > _norm(target):
            return "the noise of {} comes from a source that is shared, and should be independent"
        return "the noise of {} is independent of a source that it should share"

    def _drift_mistake(self, state: int) -> str:
        """The known mistake that fits a state's drift: no dt, the other calculus, or a factor."""
        wanted, found = self.expected.drift[state], self.shorter.drift[state]
        if _norm(found - wanted) > _MISSING_DT * _norm(self.longer.drift[state] - wanted):
            return "the drift of {} is off: a term is not multiplied by dt"
        correction = self._evaluated([self.equations.correction])[state, 0]
        if (times := _multiple(found - wanted, correction)) is not None:
            if abs(abs(times) - 1) > _CLOSE:
                return (
                    f"the drift of {{}} is off by {times:.3g} times the Itô–Stratonovich correction"
                )
            if times > 0:
                return (
                    "the drift of {} is off by the Itô correction, so it solves the "
                    "Stratonovich reading"
                )
            return "the drift of {} lacks the Stratonovich correction, so it solves the Itô reading"
        if (factor := _multiple(found, wanted)) is not None and abs(factor - 1) > 2 * _CLOSE:
            return f"the drift of {{}} is off by a factor of {factor:.4g}"
        return f"the drift of {{}} is off{_by(found, wanted)}"

    def _milstein_mistake(self) -> str:
        """What keeps a consistent scheme from order 1, if anything does."""
        mixed = np.array([j != k for j, k in self.pairs], dtype=bool)
        for columns, term in (
            (~mixed, "dW² is not ½ (Dg) g, with all cross derivatives,"),
            (mixed, "dW_j dW_k is wrong"),
        ):
            if states := [label for _, label in self._deviating("quadratic", columns)]:
                return f"the Milstein term in {term} for {listing(states)}"
        brackets = [self.equations.lie_bracket(*pair) for pair in self.equations.noncommuting_pairs]
        if _norm(self._evaluated(brackets)) > _TOLERANCE * _norm(self.expected.quadratic):
            return "this noise does not commute, and a step from dW alone lacks the Lévy areas"
        return ""


def _by(found: Array, wanted: Array) -> str:
    """The end of a sentence that says how far off something is."""
    if not _norm(wanted):
        return ": it should be zero"
    return f" by {100 * _norm(found - wanted) / _norm(wanted):.2g}%"
