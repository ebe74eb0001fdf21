"""The ways to run an ensemble. Each makes a function that returns the final (states, paths).

All draw their own noise, in float64. One that cannot do a job returns None in place of a function.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numba
import numpy as np
import sdeint
import torch
import torchsde

import epidrift as ed
from benchmarks.workloads import WORKLOADS, Formulas

STEPS = 1000
Runner = Callable[[], Any] | None


@dataclass(frozen=True)
class Job:
    name: str
    scheme: str
    paths: int

    @property
    def model(self) -> ed.Model:
        return ed.catalog[self.name]

    @property
    def start(self) -> Any:
        return np.hstack(list(self.model.initial.values()))

    @property
    def h(self) -> float:
        return self.model.t_end / STEPS

    def formulas(self, xp: Any) -> Formulas:
        return WORKLOADS[self.name](xp)

    def loop_parts(self, xp: Any) -> tuple[Any, Any, int]:
        """The step, the start in the blocks that it takes, and the number of normals."""
        formulas = self.formulas(xp)
        blocks = np.squeeze(self.start.reshape(-1, formulas.groups, 1).repeat(self.paths, axis=2))
        normals = len(self.model.sources) + formulas.extra_normals * (self.scheme == "milstein")
        return getattr(formulas, self.scheme), tuple(blocks), normals


def epidrift(library: str, job: Job) -> Runner:
    solver, table = f"{library}:{job.scheme}", ed.solvers(job.model).set_index("solver")
    if not table.loc[solver, "applies"]:
        return None
    options: dict[str, Any] = {
        "dt": job.h,
        "paths": job.paths,
        "seed": 1,
        "save_at": [job.model.t_end],
        "error": None,
    }
    return lambda: ed.simulate(job.model, solver=solver, **options).values[:, -1].T


def numpy_loop(job: Job) -> Runner:
    step, start, normals = job.loop_parts(np)

    def run() -> Any:
        generator, x, z, h = np.random.default_rng(1), start, np.empty((normals, job.paths)), job.h
        for index in range(STEPS):
            x = step(index * h, x, h, generator.standard_normal(out=z))
        return np.vstack(x)

    return run


def numba_loop(job: Job) -> Runner:
    if job.formulas(np).groups > 1:
        return None
    plain, _, normals = job.loop_parts(np)
    step = numba.njit(plain, fastmath=True, inline="always")
    start, h = tuple(job.start.tolist()), job.h
    # A tuple stays in registers. With an array of normals the loop takes twice as long.
    draw = numba.njit(
        eval(f"lambda: ({'np.random.standard_normal(), ' * normals})"), inline="always"
    )

    @numba.njit(parallel=True, fastmath=True)
    def run(paths: int) -> Any:
        out = np.empty((paths, len(start)))
        for path in numba.prange(paths):
            x = start
            for index in range(STEPS):
                x = step(index * h, x, h, draw())
            for state in range(len(start)):
                out[path, state] = x[state]
        return out.T

    return lambda: run(job.paths)


def jax_scan(job: Job) -> Runner:
    step, start, normals = job.loop_parts(jnp)

    def advance(x: Any, inputs: Any) -> Any:
        t, key = inputs
        return step(t, x, job.h, jax.random.normal(key, (normals, job.paths))), None

    @jax.jit
    def run(key: Any) -> Any:
        return jnp.vstack(
            jax.lax.scan(advance, start, (job.h * jnp.arange(STEPS), jax.random.split(key, STEPS)))[
                0
            ]
        )

    return lambda: np.asarray(run(jax.random.key(1)))


def _diffeqsolve(job: Job, noise: Any, start: Any) -> Any:
    drift = job.formulas(jnp).drift
    terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: jnp.stack(drift(t, y))), noise)
    solver = diffrax.Euler() if job.scheme == "euler" else diffrax.ItoMilstein()
    span = {"t0": 0.0, "t1": job.model.t_end, "dt0": job.h}
    return diffrax.diffeqsolve(terms, solver, y0=start, adjoint=diffrax.ForwardMode(), **span).ys[0]


def diffrax_batched(job: Job) -> Runner:
    if job.scheme != "euler":
        return None
    columns = job.formulas(jnp).columns

    class ByPath(diffrax.ControlTerm):
        def prod(self, vf: Any, control: Any) -> Any:
            return sum(column * dW for column, dW in zip(vf, control, strict=True))

        def vf_prod(self, t: Any, y: Any, args: Any, control: Any) -> Any:
            return self.prod(self.vf(t, y, args), control)

    @jax.jit
    def run(key: Any) -> Any:
        path = diffrax.UnsafeBrownianPath((len(job.model.sources), job.paths), key)
        noise = ByPath(lambda t, y, _: [jnp.stack(column) for column in columns(t, y)], path)
        return _diffeqsolve(job, noise, jnp.tile(job.start[:, None], job.paths))

    return lambda: np.asarray(run(jax.random.key(1)))


def diffrax_vmap(tree: bool, job: Job) -> Runner:
    columns, shape = job.formulas(jnp).columns, (len(job.model.sources),)

    def solve(key: Any) -> Any:
        path = (
            diffrax.VirtualBrownianTree(0.0, job.model.t_end, job.h / 2, shape, key)
            if tree
            else diffrax.UnsafeBrownianPath(shape, key)
        )
        noise = diffrax.ControlTerm(lambda t, y, _: jnp.array(columns(t, y)).T, path)
        return _diffeqsolve(job, noise, jnp.asarray(job.start))

    run = jax.jit(jax.vmap(solve, out_axes=1))
    return lambda: np.asarray(run(jax.random.split(jax.random.key(1), job.paths)))


def torchsde_own(told_the_step: bool, job: Job) -> Runner:
    diagonal = job.model.noise_class == "diagonal"
    if job.scheme == "milstein" and not diagonal:
        return None
    formulas = job.formulas(torch)

    class SDE:
        noise_type, sde_type = "diagonal" if diagonal else "general", "ito"

        def f(self, t: Any, y: Any) -> Any:
            return torch.stack(formulas.drift(t, y.T), dim=1)

        def g(self, t: Any, y: Any) -> Any:
            if diagonal:
                return 0.05 * y
            return torch.stack(
                [torch.stack(column, dim=1) for column in formulas.columns(t, y.T)], dim=2
            )

    def run() -> Any:
        times = torch.tensor([0, job.model.t_end], dtype=torch.float64)
        size = (job.paths, len(job.model.sources))
        noise = torchsde.BrownianInterval(
            0.0,
            job.model.t_end,
            size,
            torch.float64,
            entropy=1,
            dt=job.h if told_the_step else None,
        )
        with torch.no_grad():
            start = torch.tensor(job.start).repeat(job.paths, 1)
            return torchsde.sdeint(SDE(), start, times, noise, job.scheme, job.h)[-1].numpy().T

    return run


def sdeint_own(job: Job) -> Runner:
    if job.scheme != "euler":
        return None
    formulas, times = job.formulas(np), np.linspace(0, job.model.t_end, STEPS + 1)

    def run() -> Any:
        generator = np.random.default_rng(1)
        f, G = (
            (lambda y, t: np.array(formulas.drift(t, y))),
            (lambda y, t: np.array(formulas.columns(t, y)).T),
        )
        return np.transpose(
            [
                sdeint.itoEuler(f, G, job.start, times, generator=generator)[-1]
                for _ in range(job.paths)
            ]
        )

    return run


# Each has the number of paths at which it does well, in a bearable time.
PEERS: dict[str, tuple[Callable[[Job], Runner], int]] = {
    "epidrift, compiled": (functools.partial(epidrift, "compiled"), 131_072),
    "NumPy loop": (numpy_loop, 8192),
    "Numba prange loop": (numba_loop, 16_384),
    "JAX scan": (jax_scan, 8192),
    "diffrax, batched state": (diffrax_batched, 8192),
    "diffrax, vmap": (functools.partial(diffrax_vmap, False), 4096),
    "diffrax, vmap with a Brownian tree": (functools.partial(diffrax_vmap, True), 128),
    "diffrax through epidrift": (functools.partial(epidrift, "diffrax"), 8192),
    "torchsde, own Brownian object": (functools.partial(torchsde_own, False), 32_768),
    "torchsde, the same told the step": (functools.partial(torchsde_own, True), 32_768),
    "torchsde through epidrift": (functools.partial(epidrift, "torchsde"), 32_768),
    "sdeint": (sdeint_own, 40),
}
