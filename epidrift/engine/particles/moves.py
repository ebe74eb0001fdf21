"""A compiled solver's steps across one leg, without the bookkeeping of a `Run`.

They give the bits of a `Run` with the same seed. Each kind of solver has a function `move`, and a
tuple of its numbers and buffers, which that function takes first.
"""

import functools
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy import uint64

from epidrift.engine.compiled.kernel import BoundKernel, CompiledIntegrator, advance
from epidrift.engine.grid import Paces
from epidrift.engine.jit import aligned, lean
from epidrift.engine.jumps.multinomial import BoundMultinomial, MultinomialIntegrator, loop
from epidrift.engine.noise import Stream
from epidrift.engine.philox import INCREMENT, NORMALS_PER_COUNTER, fill_with_normals
from epidrift.engine.problem import Integrator
from epidrift.engine.signatures import Floats2D, Floats3D, Ints1D, Seeds
from epidrift.models.expressions.layout import Array

_NOISE_FLOATS = 2**14
"""How much noise is drawn at a time, so that it stays in the processor's cache."""


class Buffers(NamedTuple):
    """What the solvers' loops take beside the paths. A filter keeps no step on the way."""

    channels: Annotated[Array, uint64, 1]
    W: Floats3D  # (steps, sources, paths)
    lowest: Floats2D  # (states, paths)
    no_steps: Ints1D
    nothing: Floats3D


class Mover(NamedTuple):
    """A function `move`, with its first two arguments for some number of particles."""

    move: Callable[..., bool]
    model: Any
    buffers: Buffers


def can_move(integrator: Integrator) -> bool:
    """Whether it is compiled, and needs no noise but increments."""
    if isinstance(integrator, CompiledIntegrator):
        return not (integrator.kernel.rows.H or integrator.kernel.rows.A)
    return isinstance(integrator, MultinomialIntegrator)


def mover(integrator: CompiledIntegrator | MultinomialIntegrator, particles: int) -> Mover:
    """The compiled steps of an integrator that `can_move`, with buffers for so many particles."""
    equations = integrator.problem.equations
    sources = equations.sources.size
    model: BoundKernel | BoundMultinomial
    if isinstance(integrator, MultinomialIntegrator):
        move = _move_by_multinomials(loop(equations.has_noisy_rates))
        model, steps = integrator.bound(), 0
    else:
        move, model = _move_by_kernel, integrator.bound(per_path=np.empty((0, 0)))
        counters = _NOISE_FLOATS // (NORMALS_PER_COUNTER * particles * max(sources, 1))
        steps = NORMALS_PER_COUNTER * max(counters, 1)
    buffers = Buffers(
        channels=np.arange(sources, dtype=uint64),
        W=aligned(steps * sources * particles).reshape(steps, sources, particles),
        lowest=np.empty((equations.states.size, particles)),
        no_steps=np.empty(0, np.int64),
        nothing=np.empty((steps, 0, 0)),
    )
    return Mover(move, model, buffers)


@lean
def _move_by_kernel(
    model: BoundKernel,
    buffers: Buffers,
    x: Floats2D,
    per_path: Floats2D,
    paces: Paces,
    first: int,
    steps: int,
    seeds: Seeds,
) -> bool:
    """Takes some steps from the `first` on, which lies in `paces[0]`. It never faults.

    Each seed moves an equal share of the paths, as if those were all.
    """
    channels, W, lowest, no_steps, nothing = buffers
    kernel = BoundKernel(
        model.address, model.rows, model.stages, model.constants, per_path, model.work
    )
    for done in range(0, steps, len(W)):
        noise = W[: min(len(W), steps - done)]
        # The last counter fills up to three rows past `noise`, which lie within `W`.
        width, counter = x.shape[1] // len(seeds), done // NORMALS_PER_COUNTER
        for share, seed in enumerate(seeds):
            fill_with_normals(noise, share * width, width, seed, 0, counter, channels, INCREMENT)
        advance(kernel, x, paces, first + done, noise, nothing, nothing, no_steps, nothing, lowest)
    return False


@functools.cache
def _move_by_multinomials(take_steps: Callable[..., bool]) -> Callable[..., bool]:
    def move(
        model: BoundMultinomial,
        buffers: Buffers,
        x: Floats2D,
        per_path: Floats2D,
        paces: Paces,
        first: int,
        steps: int,
        seeds: Seeds,
    ) -> bool:
        """As `_move_by_kernel`. It returns whether it faulted."""
        channels, _, lowest, no_steps, nothing = buffers
        stream = Stream(seeds[0], 0, -first, 1, channels)  # A leg counts its steps from 0.
        return take_steps(
            model, stream, seeds, x, per_path, paces, first, steps, no_steps, nothing, lowest
        )

    return lean(move)
