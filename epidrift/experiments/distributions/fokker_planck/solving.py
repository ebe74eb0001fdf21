"""Answering a question on a mesh that is fitted to it, with the error from a rougher mesh.

A coarse mesh shows where the probability is, and is narrowed or widened to that a few times.
The rougher mesh has half the nodes and shorter tails. So the error shows both a mesh that
is too coarse and a moment that is infinite.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from epidrift.experiments.distributions.chains.chain import Chain
from epidrift.experiments.distributions.chains.evolution import implicit_euler
from epidrift.experiments.distributions.fokker_planck.diffusion import OUTWARDS, Boundary, Diffusion
from epidrift.experiments.distributions.fokker_planck.mesh import Axis, End
from epidrift.experiments.distributions.fokker_planck.scheme import chain_on
from epidrift.experiments.distributions.laws import Answer, Law, UnfitError
from epidrift.experiments.distributions.quantities import Quantity
from epidrift.experiments.distributions.questions import (
    AtTime,
    LongRun,
    Passage,
    Question,
    watched_by,
)
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note, Wording, note


class _Effort(NamedTuple):
    """How a mesh is sought, for so many free states.

    Attributes:
        coarse, meshes: The nodes along an axis of the coarse mesh, and of those to try.
        negligible: The probability of the tails that are cut off.
        reach: How far the first mesh goes from the start, in y. In the far corners of two states,
            one moves so much faster than the other that rounding loses the slower.
    """

    coarse: int
    meshes: tuple[int, ...]
    negligible: float
    reach: float


_EFFORTS = {1: _Effort(500, (4000, 16_000), 1e-18, math.inf), 2: _Effort(70, (200,), 1e-9, 2.0)}
MOST_NODES = 2**18
_FITTINGS = 5
_COARSE_STEPS = 32  # of implicit Euler. They spread the time, and so overstate the tails.
_SMALL_ERROR, _TOLERABLE_ERROR = 2e-5, 0.03
"""The error at which no finer mesh is tried, and that beyond which simulation does better."""
_DEEPEST = 1e6
"""The y to which a natural boundary is followed. Near a threshold, ln I wanders almost so far."""
_NATURAL = ("attracting", "repelling")
_ESCAPED, _NEGLIGIBLE = 0.01, 1e-12
"""The probabilities, in the outer half of an endless range, that show a state to drift off. The
first is for an end that does not attract, where a heavy tail may hold some."""

_BOUNDARIES = {
    "exit": "is reached, and absorbs (an exit boundary)",
    "regular": "is reached, and reflects (a regular boundary)",
    "entrance": "is never reached (an entrance boundary)",
    "attracting": "is never reached, but attracts (a natural boundary)",
    "repelling": "is never reached, and does not attract (a natural boundary)",
}


@note
def meshed(nodes: int, states: Sequence[str]) -> Wording:
    mesh = " by ".join([f"{nodes:,}"] * len(states))
    return f"The Fokker–Planck equation was solved on {mesh} nodes in {' and '.join(states)}."


@note
def boundary_classified(state: str, value: float, boundary: Boundary, alone: bool) -> Wording:
    where = "" if alone else ", while the other state is near its start"
    return f"{state} = {value:.6g} {_BOUNDARIES[boundary]}{where}.".replace("inf ", "∞ ")


@note
def no_stationary_density(state: str, value: float, probability: float) -> Wording:
    if math.isinf(value):
        return (
            f"There is no stationary distribution: in the end, {state} leaves every finite range.",
            "That may take very long. Use distribution for a set time.",
        )
    return (
        f"There is no stationary density: {state} tends to {value:.6g}, with probability "
        f"{probability:.3g}."
    )


def solve(question: Question, nodes: int | None = None) -> Answer[Any]:
    """The answer on a mesh of so many `nodes` along each axis, or of as many as it needs."""
    model, watched = question.model, watched_by(question)
    span = (question.t if isinstance(question, AtTime) else model.t_end) - model.t_start
    diffusion = Diffusion(model, question.followed, watched.states if watched else [], span)
    axes = [_whole_range(question, diffusion, row, span) for row in range(len(diffusion.names))]
    effort = _EFFORTS[len(axes)]
    if nodes and nodes ** len(axes) > MOST_NODES:
        raise UnfitError(f"its mesh would have {nodes ** len(axes):,} nodes, of {MOST_NODES:,}")
    notes = list(_classified(diffusion))
    axes = [
        replace(a, ends=(a.end_within(0, effort.reach), a.end_within(1, effort.reach)))
        for a in axes
    ]
    for _ in range(_FITTINGS):
        axes = _fitted(question, diffusion, axes, effort)
    is_endless = any(end.boundary in _NATURAL for axis in axes for end in axis.ends)
    if is_endless and len(axes) > 1 and not isinstance(question, AtTime):
        raise UnfitError("one of its two free states may drift towards a boundary for ever")

    for count in [nodes] if nodes else effort.meshes:
        found: Answer[Any] = question.on(chain_on(diffusion, axes, count))
        rougher = question.on(chain_on(diffusion, [a.shortened() for a in axes], count // 2)).value
        error, of_moments = _changes(question, found.value, rougher)
        if max(error, of_moments) <= _SMALL_ERROR:
            break
    if found.lost.sum() > _SMALL_ERROR:
        raise UnfitError(
            "it reaches states in which its formulas have no value, or leaves its range"
        )

    notes.insert(0, meshed(count, diffusion.names))
    is_limit_of_one = isinstance(question, LongRun) and len(axes) == 1
    if is_limit_of_one and (limit := _drifting_off(diffusion, axes[0], found.value)):
        return replace(limit, error=limit.error + error, notes=notes)
    # On so fine a mesh of one state, a moment that has not settled is infinite, and is no fault.
    may_be_infinite = len(axes) == 1 and (is_endless or isinstance(found.value, Law))
    judged = error if may_be_infinite else max(error, of_moments)
    if judged > _TOLERABLE_ERROR and not nodes:
        raise UnfitError(f"a mesh of {count:,} nodes leaves an error of {judged:.2g}")
    return replace(
        found, error=error + found.error + found.lost.sum(), rougher=rougher, notes=notes
    )


def _whole_range(question: Question, diffusion: Diffusion, row: int, span: float) -> Axis:
    """The axis from one boundary of a free state to the other, or to the level of a passage."""
    coordinate = diffusion.coordinates[row]
    start = float(coordinate.y(diffusion.start[row, 0]))
    # The start is resolved on the scale that its noise covers, up to a factor of e in the state.
    noise = diffusion.in_coordinates(diffusion.start)[1][:, row]
    width = min(float(np.linalg.norm(noise)) * math.sqrt(span), 1.0)

    ends, is_alone = [], len(diffusion.names) == 1
    for side, y in enumerate(coordinate.y(coordinate.resolved)):
        (boundary,) = diffusion.boundaries(row, side, diffusion.start)
        if boundary in _NATURAL and is_alone and math.isfinite(coordinate.ends[side]):
            y = OUTWARDS[side] * _DEEPEST
        decides = boundary in ("exit", "regular") or (boundary == "attracting" and is_alone)
        ends.append(End(y, start, boundary, decides and not isinstance(question, AtTime)))
    if isinstance(question, Passage) and question.quantity.state == diffusion.free.positions[row]:
        level = question.level.value
        if coordinate.low < level < coordinate.high:
            y = float(coordinate.y(level))
            ends[0 if question.level.below else 1] = End(y, y, is_fixed=True, value=level)
            width = min(width, abs(y - start))
    return Axis(coordinate, (ends[0], ends[1]), (ends[0], ends[1]), [(start, width)])


def _fitted(
    question: Question, diffusion: Diffusion, axes: list[Axis], effort: _Effort
) -> list[Axis]:
    """The axes, fitted to where a coarse mesh on them has its probability."""
    chain = chain_on(diffusion, axes, effort.coarse)
    visits = _on_the_way(chain, question.t) if isinstance(question, AtTime) else []
    visits = [each / each.sum() for each in visits or question.on(chain).visits if each.any()]
    if not visits:
        return axes
    return [
        axis.fitted(
            axis.nodes(effort.coarse)[0],
            np.array([np.bincount(along, each) for each in visits]),
            effort.negligible,
        )
        for axis, along in zip(axes, chain.nodes, strict=True)
    ]


def _on_the_way(chain: Chain, t: float) -> Sequence[Array]:
    """Roughly, the law at the time t, and the sum of those before it."""
    step = implicit_euler(chain.steady_rates, (t - chain.t_start) / _COARSE_STEPS)
    p = total = chain.start
    for _ in range(_COARSE_STEPS):
        p = step(p)
        total = total + p
    return [p[: chain.size], total[: chain.size]]


@np.errstate(all="ignore")
def _changes(question: Question, found: Any, rougher: Any) -> tuple[float, float]:
    """The largest change in a probability, and the largest relative one in a moment."""
    if isinstance(question, Passage):
        changes = np.abs(found.figures - rougher.figures)
        return changes[0], np.nan_to_num(changes[1:] / found.mean).max()
    states = (Quantity(question.model, question.model.states[i]) for i in question.followed)
    pairs = [(found.marginal(each), rougher.marginal(each)) for each in states]
    moments = [np.hypot(a.mean - b.mean, a.sd - b.sd) / np.hypot(a.mean, a.sd) for a, b in pairs]
    return max(a.distance(b) for a, b in pairs), np.nan_to_num(moments).max()


def _classified(diffusion: Diffusion) -> Iterator[Note]:
    """A note on each end of each free state."""
    for row, name in enumerate(diffusion.names):
        for side, value in enumerate(diffusion.coordinates[row].ends):
            (boundary,) = diffusion.boundaries(row, side, diffusion.start)
            yield boundary_classified(name, value, boundary.item(), len(diffusion.names) == 1)


def _drifting_off(diffusion: Diffusion, axis: Axis, law: Law) -> Answer[Law | None] | None:
    """The long run of one state that drifts off, to a natural boundary or to infinity, if it does.

    What has not got there yet will, so all probability is then at the ends.
    """
    y, _ = axis.nodes(len(law.weights))
    (name,), bounds = diffusion.names, np.array(axis.coordinate.ends)
    shares = np.zeros(2)
    for side, end in enumerate(axis.ends):
        if end.boundary in _NATURAL or (end.boundary and math.isinf(bounds[side])):
            shares[side] = law.weights @ (OUTWARDS[side] * (y - (end.y + end.tail_from) / 2) > 0)
    least = [_ESCAPED if end.boundary == "repelling" else _NEGLIGIBLE for end in axis.ends]
    if not (is_drawn := shares > least).any():
        return None
    if np.isinf(bounds[is_drawn]).any():
        return Answer(None, math.nan, doubts=[no_stationary_density(name, math.inf, math.nan)])
    ends = law.weights[[0, -1]] + law.weights[1:-1].sum() * shares / shares.sum()
    doubts = [
        no_stationary_density(name, *each)
        for each in zip(bounds[is_drawn], ends[is_drawn], strict=True)
    ]
    x = diffusion.free.states(np.where(ends > 0, bounds, diffusion.start))
    return Answer(Law(law.t, x, ends), doubts=doubts)
