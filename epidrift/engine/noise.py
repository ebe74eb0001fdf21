"""The one Brownian motion that every solver is given, in units in which a step lasts 1."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Protocol

import numpy as np

from epidrift.models.expressions.layout import Array

Area = Literal["space-time", "levy"]
Pairs = Sequence[tuple[int, int]]
_INCREMENT, _SPACE_TIME, _LEVY = range(3)
_PIECE = 2**20


class Increments(NamedTuple):
    """Arrays of (steps, sources or pairs, paths). An area that was not asked for has no rows.

    W has variance 1. H = ∫ (W_s − sW) ds has variance 1/12 and is independent of W.
    A is the Lévy area ½ ∫ (W_j dW_k − W_k dW_j) of each pair j < k that does not commute.
    """

    W: Array
    H: Array
    A: Array


class Stream(NamedTuple):
    """The place in the generator of some paths that draw for themselves. See `Noise`."""

    seed: int
    first_path: int
    spent: int
    merged: int
    channels: Array


class BrownianMotion(Protocol):
    @property
    def seed(self) -> int: ...

    def draw(self, steps: range, paths: range, areas: Collection[Area]) -> Increments: ...


@dataclass(frozen=True, eq=False)
class Noise:
    """Increments from a seed. With `given`, as (paths, steps, sources), only areas are drawn.

    A step is the exact sum of `merged` steps of the generator, whose first `spent` are passed over.
    `channels` has the generator's number for each source, where that is not its own.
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
        """With no more of the given increments than some paths need."""
        if self.given is None:
            return self
        return replace(self, given=self._given(paths), first_given=paths.start)

    def stream(self, paths: range) -> Stream:
        channels = np.array(self.channels or range(self.sources), dtype=np.uint32)
        return Stream(self.seed, paths.start, self.spent, self.merged, channels)

    def _given(self, paths: range) -> Array:
        assert self.given is not None
        return self.given[paths.start - self.first_given : paths.stop - self.first_given]

    def draw(self, steps: range, paths: range, areas: Collection[Area]) -> Increments:
        if self.merged == 1:
            return self._draw_fine(steps, paths, areas)
        channels = 2 * self.sources + len(self.pairs) + 1
        stride = max(1, _PIECE // (self.merged * channels * len(paths)))
        pieces = []
        for start in steps[::stride]:
            fine = range(start * self.merged, min(start + stride, steps.stop) * self.merged)
            pieces.append(merge(self._draw_fine(fine, paths, areas), self.merged, self.pairs))
        return Increments(*map(np.concatenate, zip(*pieces, strict=True)))

    def _draw_fine(self, steps: range, paths: range, areas: Collection[Area]) -> Increments:
        from epidrift.engine.philox import normals

        sources = np.array(self.channels or range(self.sources), dtype=np.uint64)
        steps = range(self.spent + steps.start, self.spent + steps.stop)
        if self.given is None:
            W = normals(self.seed, _INCREMENT, sources, steps, paths)
        else:
            block = self._given(paths)[:, steps.start : steps.stop]
            W = np.ascontiguousarray(block.transpose(1, 2, 0))
        H = A = np.empty((len(steps), 0, len(paths)))
        levy = "levy" in areas and len(self.pairs) > 0
        if levy or "space-time" in areas:
            H = normals(self.seed, _SPACE_TIME, sources, steps, paths)
            H /= math.sqrt(12)
        if levy:
            # The part that W and H determine, and a normal that makes the variance 1/4.
            j, k = np.transpose(self.pairs)
            low, high = np.sort([sources[j], sources[k]], axis=0)
            A = normals(self.seed, _LEVY, high * (high - 1) // 2 + low, steps, paths)
            A /= math.sqrt(12) * np.where(sources[j] < sources[k], 1, -1)[:, None]
            A += H[:, j] * W[:, k] - W[:, j] * H[:, k]
        return Increments(W, H, A)


@dataclass(frozen=True, eq=False)
class StoredNoise:
    """Increments that were drawn once for some paths, to be read by many solvers."""

    increments: Increments
    first_path: int = 0
    seed: int = 0

    def draw(self, steps: range, paths: range, areas: Collection[Area]) -> Increments:
        lanes = slice(paths.start - self.first_path, paths.stop - self.first_path)
        W, H, A = (part[steps.start : steps.stop, :, lanes] for part in self.increments)
        parts = W, H if "space-time" in areas else H[:, :0], A if "levy" in areas else A[:, :0]
        return Increments(*map(np.ascontiguousarray, parts))


def merge(fine: Increments, count: int, pairs: Pairs) -> Increments:
    """Every `count` steps as one, by Chen's relations, rescaled to last 1."""
    W, H, A = (part.reshape(len(part) // count, count, *part.shape[1:]) for part in fine)
    space_time, levy = H.sum(axis=1), A.sum(axis=1)
    if space_time.size:
        space_time += np.einsum("j,sjcp->scp", (count - 1) / 2 - np.arange(count), W)
    if levy.size:
        so_far = W.cumsum(axis=1)
        for row, (j, k) in enumerate(pairs):
            swept = so_far[:, :, j] * W[:, :, k] - so_far[:, :, k] * W[:, :, j]
            levy[:, row] += swept.sum(axis=1) / 2
    return Increments(W.sum(axis=1) / math.sqrt(count), space_time / count**1.5, levy / count)


def exponential_gaps(seed: int, paths: Array, firings: Array, channel: int) -> Array:
    """For each path, the gap of a random event's unit Poisson process after so many firings."""
    from epidrift.engine.philox import POISSON, uniforms

    return -np.log(uniforms(seed, paths, firings, channel, POISSON, bits=52))


def rounding_uniforms(seed: int, paths: Array, firings: Array, channel: int) -> Array:
    """For each path, the variate that rounds an event to whole individuals at some firing."""
    from epidrift.engine.philox import ROUNDING, uniforms

    return uniforms(seed, paths, firings, channel, ROUNDING, bits=20)


def area_matrix(A: Array, pairs: Pairs, sources: int) -> Array:
    """Lévy areas of (..., pairs, paths) as antisymmetric (..., sources, sources, paths)."""
    matrix = np.zeros((*A.shape[:-2], sources, sources, A.shape[-1]))
    if A.size:
        j, k = np.transpose(pairs)
        matrix[..., j, k, :], matrix[..., k, j, :] = A, -A
    return matrix
