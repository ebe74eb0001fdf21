"""Reading off the equation that a user's stepper solves, from single very short steps.

To second order a step is x + a h + Σ G_k dW_k + Σ Q_jk dW_j dW_k. Symmetric differences in dW give
G and Q, and the Itô drift a + Σ Q_kk. Nothing here is random, so a correct scheme is not accused by
chance. A difference counts only if it stays when the step shrinks a hundredfold.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from sympy import S

from epidrift.adapters.solver import Solver
from epidrift.adapters.stepper import BatchStep, Stepper, batch_step
from epidrift.engine.grid import Grid
from epidrift.engine.problem import Problem
from epidrift.errors import listing
from epidrift.experiments.validation.levels import StepRefinement, state_scales
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Field, combination

_STEPS = (1e-6, 1e-8)  # as shares of the horizon
_TOLERANCE = 1e-4
_CLOSE = 0.02
_POINTS = 24


class Expansion(NamedTuple):
    """Arrays of (states, …, points): a + Σ Q_kk, then G by source, then Q by pair j ≤ k."""

    drift: Array
    noise: Array
    quadratic: Array


class Fault(NamedTuple):
    reason: str
    right_limit: bool


def find_faults(solver: Solver, refinement: StepRefinement) -> Fault | None:
    """What a stepper gets wrong, if anything is found. Other solvers cannot be probed."""
    if not isinstance(solver, Stepper):
        return None
    model = refinement.model
    problem = Problem(
        model.sde.equations,
        model.sde.start,
        model.sde.values,
        Grid.even(refinement.t_end, refinement.levels[0], model.t_start),
        "ito",
    )
    t, x = _points(refinement)
    advance = batch_step(solver.step, problem)
    with np.errstate(all="ignore"):
        longer, shorter = (
            _measured(advance, problem, t, x, share * refinement.span) for share in _STEPS
        )
        return _Evidence(problem, t, x, _expected(problem, t, x), longer, shorter).verdict(solver)


def _points(refinement: StepRefinement) -> tuple[Array, Array]:
    """Times and states that the paths visit, away from zero, where a scheme may rightly clip."""
    values, guarded = refinement.limit[0], list(refinement.model.sde.equations.nonnegative)
    scale = state_scales(values)[:, None]
    finite = np.asarray((np.abs(values) < 1e3 * scale).all(axis=1))
    inside = finite & ((values > 1e-4 * scale) | ~values.any(axis=0))[:, guarded].all(axis=1)
    times, paths = np.nonzero(inside[:-1] if inside[:-1].any() else finite[:-1])
    chosen = np.unique(np.linspace(0, len(times) - 1, _POINTS).astype(int))
    # Just after a point of the grid, where no rate jumps within the step.
    return refinement.times[times[chosen]] + 1e-5 * refinement.span, values[
        times[chosen], :, paths[chosen]
    ].T


def _pairs(sources: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(sources), 2))


def _measured(advance: BatchStep, problem: Problem, t: Array, x: Array, h: float) -> Expansion:
    sources = problem.equations.sources.size
    pairs, unit = _pairs(sources), np.eye(sources)
    directions = (
        np.array([np.maximum(unit[j], unit[k]) for j, k in pairs]).reshape(len(pairs), sources).T
    )
    dW = math.sqrt(h) * np.hstack([np.zeros((sources, 1)), directions, -directions])

    def move(time: float, y: Array) -> Array:
        # A scheme may restore a conserved total, and so move by what rounding had added to it.
        settled = advance(time, y[:, None], 1e-12 * h, 0 * dW[:, :1])
        origin = np.where(
            np.abs(settled - y[:, None]) <= 1e-10 * np.abs(y).max(), settled, y[:, None]
        )
        return advance(time, y[:, None].repeat(dW.shape[1], axis=1), h, dW) - origin

    moves = np.stack([move(time, y) for time, y in zip(t, x.T, strict=True)], axis=-1)
    still, (forth, back) = moves[:, :1], np.split(moves[:, 1:], 2, axis=1)
    single = [pairs.index((k, k)) for k in range(sources)]
    quadratic = ((forth + back) / 2 - still) / h
    for row, (j, k) in enumerate(pairs):
        if j != k:
            quadratic[:, row] -= quadratic[:, single[j]] + quadratic[:, single[k]]
    drift = still[:, 0] / h + quadratic[:, single].sum(axis=1)
    return Expansion(drift, (forth - back)[:, single] / (2 * math.sqrt(h)), quadratic)


def _expected(problem: Problem, t: Array, x: Array) -> Expansion:
    equations = problem.equations
    quadratic = [
        combination((S.Half, equations.iterated.get(pair, {})) for pair in {(j, k), (k, j)})
        for j, k in _pairs(equations.sources.size)
    ]
    drift = _evaluated(problem, [dict(enumerate(equations.drift_in("ito")))], t, x)[:, 0]
    return Expansion(
        drift,
        _evaluated(problem, list(equations.noise), t, x),
        _evaluated(problem, quadratic, t, x),
    )


def _evaluated(problem: Problem, fields: list[Field], t: Array, x: Array) -> Array:
    equations = problem.equations
    entries = equations.guarded(field.get(i, S.Zero) for i in range(len(x)) for field in fields)
    return equations.evaluator(entries)(t, x, problem.values).reshape(len(x), len(fields), len(t))


def _size(values: Array) -> float:
    return float(np.sqrt(np.nansum(values**2)))


def _multiple(found: Array, wanted: Array) -> float | None:
    """The c for which found ≈ c × wanted, if there is one."""
    if not _size(wanted):
        return None
    factor = float(np.nansum(found * wanted)) / _size(wanted) ** 2
    return factor if _size(found - factor * wanted) <= _CLOSE * _size(found) else None


@dataclass(frozen=True)
class _Evidence:
    problem: Problem
    t: Array
    x: Array
    expected: Expansion
    longer: Expansion
    shorter: Expansion

    def verdict(self, stepper: Stepper) -> Fault | None:
        faults: dict[str, list[str]] = {}
        for part, describe in (("noise", self._noise_fault), ("drift", self._drift_fault)):
            for state in self._deviating(part):
                faults.setdefault(describe(state), []).append(self._label(state))
        if faults:
            findings = [text.format(listing(states)) for text, states in faults.items()]
            return Fault(f"it converges to another process: {'; '.join(findings)}", False)
        claimed = stepper.order_for(self.problem.equations)
        if claimed > 0.5 and (cause := self._order_fault()):
            shortfall = f"at order 0.5, lower than the {claimed:g} claimed"
            return Fault(f"it converges to the right process, but {shortfall}: {cause}", True)
        return None

    def _label(self, state: int) -> str:
        return self.problem.equations.states.labels[state]

    def _deviating(self, part: str, columns: Any = slice(None)) -> Iterator[int]:
        h = _STEPS[1] * (self.problem.grid.t_end - self.problem.grid.t_start)
        resolution = 100 * np.finfo(float).eps / (math.sqrt(h) if part == "noise" else h)
        wanted, longer, shorter = (
            getattr(each, part)[:, columns] for each in (self.expected, self.longer, self.shorter)
        )
        for state, values in enumerate(self.x):
            gap = _size(shorter[state] - wanted[state])
            # A state may be computed from the largest ones, as R = N − S − I is.
            floor = _TOLERANCE * _size(wanted[state]) + resolution * (
                _size(values) + _size(self.x) / 10
            )
            if gap > floor and gap > 0.7 * _size(longer[state] - wanted[state]):
                yield state

    def _noise_fault(self, state: int) -> str:
        wanted, found = self.expected.noise, self.shorter.noise
        before, after = _size(self.longer.noise[state]), _size(found[state])
        if after == 0:
            return "the noise of {} is missing"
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
            return (
                f"the noise of {{}} is too {'weak' if factor < 1 else 'strong'}, by a factor of "
                f"{factor:.4g}"
            )
        target, actual = (np.einsum("kp,jkp->jp", G[state], G) for G in (wanted, found))
        if _size(actual - target) <= _CLOSE * _size(target):
            return (
                "the noise of {} has the right distribution, but follows the increments with "
                "another sign or order"
            )
        if _size(actual[state] - target[state]) <= _CLOSE * _size(target[state]):
            if math.isclose(_size(actual), _size(target), rel_tol=_CLOSE):
                return "the noise of {} has the wrong sign against that of another state"
            if _size(actual) > _size(target):
                return (
                    "the noise of {} comes from a source that is shared, and should be independent"
                )
            return "the noise of {} is independent of a source that it should share"
        return f"the noise of {{}} is off{_by(found[state], wanted[state])}"

    def _drift_fault(self, state: int) -> str:
        wanted, found = self.expected.drift[state], self.shorter.drift[state]
        if _size(found - wanted) > 30 * _size(self.longer.drift[state] - wanted):
            return "the drift of {} is off: a term is not multiplied by dt"
        correction = _evaluated(self.problem, [self.problem.equations.correction], self.t, self.x)[
            state, 0
        ]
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

    def _order_fault(self) -> str:
        equations = self.problem.equations
        mixed = np.array([j != k for j, k in _pairs(equations.sources.size)], dtype=bool)
        for columns, term in (
            (~mixed, "dW² is not ½ (Dg) g, with all cross derivatives,"),
            (mixed, "dW_j dW_k is wrong"),
        ):
            if states := [self._label(state) for state in self._deviating("quadratic", columns)]:
                return f"the Milstein term in {term} for {listing(states)}"
        brackets = [equations.bracket(*pair) for pair in equations.noncommuting_pairs]
        if _size(_evaluated(self.problem, brackets, self.t, self.x)) > _TOLERANCE * _size(
            self.expected.quadratic
        ):
            return "this noise does not commute, and a step from dW alone lacks the Lévy areas"
        return ""


def _by(found: Array, wanted: Array) -> str:
    return (
        f" by {100 * _size(found - wanted) / _size(wanted):.2g}%"
        if _size(wanted)
        else ": it should be zero"
    )
