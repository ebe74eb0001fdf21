"""The one Brownian motion that every solver is given, in units in which a step lasts 1."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, NamedTuple, Protocol

import numpy as np

from epidrift.engine.signatures import Floats3D
from epidrift.models.expressions.layout import Array

Area = Literal["space-time", "levy"]
Pairs = Sequence[tuple[int, int]]
_MOST_FINE_FLOATS = 2**20
"""Fine steps are drawn and merged in pieces of about this size, which bounds their memory."""


class Increments(NamedTuple):
    """The Brownian motion over some steps. An area that was not asked for has no rows.

    Attributes:
        W: The increments, as (steps, sources, paths), of variance 1.
        H: The space-time Lévy areas ∫ (W_s − s W_1) ds, as (steps, sources, paths). They have
            variance 1/12 and are independent of W.
        A: The Lévy areas ½ ∫ (W_j dW_k − W_k dW_j), as (steps, pairs, paths), for the pairs of
            sources j < k that do not commute.
    """

    W: Floats3D
    H: Floats3D
    A: Floats3D


class Stream(NamedTuple):
    """A place in the generator, for a solver that draws its own variates. `Noise` has the terms."""

    seed: Annotated[Any, np.uint64]
    first_path: int
    spent: int
    merged: int
    channels: Annotated[Array, np.uint64, 1]


class BrownianMotion(Protocol):
    """A source of increments, which gives the same ones whenever it is asked for a step."""

    @property
    def seed(self) -> int: ...

    def draw(self, steps: range, paths: range, areas: Collection[Area]) -> Increments: ...


@dataclass(frozen=True, eq=False)
class Noise:
    """The Brownian motion of a seed.

    Attributes:
        seed: The generator's key.
        sources: The number of independent Brownian motions.
        pairs: The pairs of sources that have a Lévy area.
        merged: How many of the generator's fine steps make up one step, exactly. So runs with
            different steps can follow one Brownian path.
        given: Increments to use in place of the generator's, as (paths, steps, sources). Areas
            are still drawn.
        first_given: The number of the path in the first row of `given`.
        spent: How many fine steps an earlier run has used, and this one skips.
        channels: The generator's channel for each source. By default it is the source's number.
    """

    seed: int
    sources: int
    pairs: Pairs = ()
    merged: int = 1
    given: Array | None = None
    first_given: int = 0
    spent: int = 0
    channels: Sequence[int] | None = None

    def among(self, paths: range) -> "Noise":
        """The same noise, holding only the given increments of some paths."""
        if self.given is None:
            return self
        given = self.given[paths.start - self.first_given : paths.stop - self.first_given]
        return replace(self, given=given, first_given=paths.start)

    def stream(self, paths: range, steps_taken: int = 0) -> Stream:
        spent = self.spent + steps_taken * self.merged
        return Stream(np.uint64(self.seed), paths.start, spent, self.merged, self._channels())

    def draw(self, steps: range, paths: range, areas: Collection[Area]) -> Increments:
        if self.merged == 1:
            return self._draw_fine(steps, paths, areas)
        rows = 2 * self.sources + len(self.pairs) + 1
        stride = max(1, _MOST_FINE_FLOATS // (self.merged * rows * len(paths)))
        pieces = []
        for start in steps[::stride]:
            fine = range(start * self.merged, min(start + stride, steps.stop) * self.merged)
            pieces.append(merge(self._draw_fine(fine, paths, areas), self.merged, self.pairs))
        return Increments(*map(np.concatenate, zip(*pieces, strict=True)))

    def _channels(self) -> Array:
        return np.array(self.channels or range(self.sources), dtype=np.uint64)

    def _draw_fine(self, steps: range, paths: range, areas: Collection[Area]) -> Increments:
        """The increments of the generator's own steps.

        A Lévy area is approximated by its mean given W and H, which is H_j W_k − W_j H_k, plus an
        independent normal that brings its variance up to the true 1/4.
        """
        from epidrift.engine.philox import INCREMENT, LEVY, SPACE_TIME, normals

        channels = self._channels()
        steps = range(self.spent + steps.start, self.spent + steps.stop)
        if (given := self.among(paths).given) is None:
            W = normals(self.seed, INCREMENT, channels, steps, paths)
        else:
            W = np.ascontiguousarray(given[:, steps.start : steps.stop].transpose(1, 2, 0))
        H = A = np.empty((len(steps), 0, len(paths)))
        needs_levy = "levy" in areas and len(self.pairs) > 0
        if needs_levy or "space-time" in areas:
            H = normals(self.seed, SPACE_TIME, channels, steps, paths)
            H /= math.sqrt(12)
        if needs_levy:
            j, k = np.transpose(self.pairs)
            # The normal belongs to the pair of channels, and changes sign with their order.
            low, high = np.sort([channels[j], channels[k]], axis=0)
            A = normals(self.seed, LEVY, high * (high - 1) // 2 + low, steps, paths)
            A /= math.sqrt(12) * np.where(channels[j] < channels[k], 1, -1)[:, None]
            A += _mean_area(W, H, self.pairs)
        return Increments(W, H, A)


@dataclass(frozen=True, eq=False)
class SplitNoise:
    """The same Brownian path as `coarse`, with each of its steps cut into equal `parts`.

    The parts are drawn from `fresh`, and then conditioned on the increment and the space-time area
    of their step, by adding the regression on what they lack of each (Lévy's construction). The
    free part of a Lévy area is not matched.
    """

    coarse: BrownianMotion
    fresh: Noise
    parts: int

    @classmethod
    def of(cls, coarse: "Noise | SplitNoise", parts: int) -> "SplitNoise":
        last = coarse.fresh if isinstance(coarse, SplitNoise) else coarse
        seed = np.random.SeedSequence([last.seed, last.spent, parts]).generate_state(1, np.uint64)
        return cls(coarse, replace(last, seed=int(seed[0]), given=None), parts)

    @property
    def seed(self) -> int:
        return self.coarse.seed

    def draw(self, steps: range, paths: range, areas: Collection[Area]) -> Increments:
        n, pairs = self.parts, self.fresh.pairs
        whole = range(steps.start // n, -(-steps.stop // n))
        fresh = self.fresh.draw(range(n * whole.start, n * whole.stop), paths, areas)
        space_time: list[Area] = ["space-time"] if fresh.H.size else []
        given = self.coarse.draw(whole, paths, space_time)
        merged = merge(fresh._replace(A=fresh.A[:, :0]), n, ())
        if fresh.A.size:
            fresh.A[:] -= _mean_area(fresh.W, fresh.H, pairs)

        # These are views, as (whole steps, parts, sources, paths).
        W, H = (each.reshape(len(whole), n, *each.shape[1:]) for each in fresh[:2])
        W += (given.W - merged.W)[:, None] / math.sqrt(n)
        if space_time:
            lacking = (given.H - merged.H)[:, None] / n**1.5
            W += 12 * ((n - 1) / 2 - np.arange(n))[:, None, None] * lacking
            H += lacking
        if fresh.A.size:
            fresh.A[:] += _mean_area(fresh.W, fresh.H, pairs)
        return Increments(*(each[steps.start % n :][: len(steps)] for each in fresh))


def _mean_area(W: Array, H: Array, pairs: Pairs) -> Array:
    """The mean of each Lévy area, given the increments and the space-time areas."""
    j, k = np.transpose(pairs)
    return np.asarray(H[:, j] * W[:, k] - W[:, j] * H[:, k])


@dataclass(frozen=True, eq=False)
class StoredNoise:
    """Increments that were drawn once, for the paths from `first_path` on, and are read often."""

    increments: Increments
    first_path: int = 0
    seed: int = 0

    def draw(self, steps: range, paths: range, areas: Collection[Area]) -> Increments:
        columns = slice(paths.start - self.first_path, paths.stop - self.first_path)
        W, H, A = (part[steps.start : steps.stop, :, columns] for part in self.increments)
        wanted = W, H if "space-time" in areas else H[:, :0], A if "levy" in areas else A[:, :0]
        return Increments(*map(np.ascontiguousarray, wanted))


def merge(fine: Increments, count: int, pairs: Pairs) -> Increments:
    """Joins every `count` steps into one by Chen's relations, and rescales that to last 1."""
    # Each is now (coarse steps, count, rows, paths).
    W, H, A = (part.reshape(len(part) // count, count, *part.shape[1:]) for part in fine)
    space_time, levy = H.sum(axis=1), A.sum(axis=1)
    if space_time.size:
        time_to_middle = (count - 1) / 2 - np.arange(count)
        space_time += np.einsum("j,sjcp->scp", time_to_middle, W)
    if levy.size:
        path = W.cumsum(axis=1)
        for row, (j, k) in enumerate(pairs):
            swept = path[:, :, j] * W[:, :, k] - path[:, :, k] * W[:, :, j]
            levy[:, row] += swept.sum(axis=1) / 2
    return Increments(W.sum(axis=1) / math.sqrt(count), space_time / count**1.5, levy / count)


def area_matrix(A: Array, pairs: Pairs, sources: int) -> Array:
    """Lévy areas of (..., pairs, paths) as antisymmetric (..., sources, sources, paths)."""
    matrix = np.zeros((*A.shape[:-2], sources, sources, A.shape[-1]))
    if A.size:
        j, k = np.transpose(pairs)
        matrix[..., j, k, :], matrix[..., k, j, :] = A, -A
    return matrix


def exponential_gaps(seed: int, paths: Array, firings: Array, channel: int) -> Array:
    """For each path, the gap of a random event's unit Poisson process after so many firings."""
    from epidrift.engine.philox import POISSON, UNIFORM_BITS, uniforms

    return -np.log(uniforms(seed, paths, firings, channel, POISSON, UNIFORM_BITS))


def rounding_uniforms(seed: int, paths: Array, firings: Array, channel: int) -> Array:
    """For each path, the variate that rounds an event to individuals at some firing."""
    from epidrift.engine.philox import ROUNDING, ROUNDING_BITS, uniforms

    return uniforms(seed, paths, firings, channel, ROUNDING, ROUNDING_BITS)
