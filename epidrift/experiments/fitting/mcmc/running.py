"""Running several chains in legs, after each of which they can be interrupted, or found enough."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from epidrift.engine.parallel import Pool
from epidrift.experiments.fitting.accuracy.shifts import Shift
from epidrift.experiments.fitting.filtering.state_space import with_step
from epidrift.experiments.fitting.mcmc.gibbs import GibbsChain
from epidrift.experiments.fitting.mcmc.metropolis import Chain
from epidrift.experiments.fitting.mcmc.priors import Priors
from epidrift.experiments.fitting.mcmc.proposal import Proposal
from epidrift.experiments.fitting.optimisation.pooling import normal_draws
from epidrift.experiments.fitting.panel import Panel
from epidrift.experiments.fitting.searching.maximising import Found
from epidrift.experiments.fitting.storage.checkpoints import Checkpoint
from epidrift.experiments.fitting.storage.records import storable
from epidrift.models.expressions.layout import Array
from epidrift.progress import progress

_LEG = 250  # steps
_EDGE = 1e-4  # Points keep so far inside the cube, since a bound is infinitely far for a chain.
_NORMAL_DRAWS = 4000  # They give a panel's first proposal.


@storable
@dataclass(frozen=True, eq=False)
class Drawn:
    """What some chains gave for one series, in plain numbers.

    Attributes:
        points: (chains, draws, unknowns), as `Priors` has them.
        log_likelihoods, accepted: (chains, draws). In a pooled panel they are of all the series.
        particles, noises: For each chain, the most in a filter and the sd of a log-likelihood.
        shifts, measured_at: As in `Found`, for the step `dt`.
        found: In a pooled panel, the mode from which the chains began.
    """

    points: Array
    log_likelihoods: Array
    accepted: Array
    particles: Sequence[int]
    noises: Sequence[float]
    dt: float = 0.0
    shifts: Sequence[Shift] = ()
    measured_at: Any = None
    found: Found | None = None

    @property
    def end_to_end(self) -> Array:
        """The points as (all draws, unknowns)."""
        return self.points.reshape(-1, self.points.shape[2])


class Run(NamedTuple):
    """How long some chains are. `is_enough` may end them sooner, given their points so far."""

    chains: int
    draws: int
    warmup: int
    particles: int | None
    is_enough: Callable[[Array], bool] | None = None

    def of(
        self,
        name: str,
        tuned: Callable[[np.random.Generator], tuple[Chain | GibbsChain, float]],
        resumed: Callable[..., Chain | GibbsChain],
        generator: np.random.Generator,
        pool: Pool,
        checkpoint: Checkpoint,
    ) -> Drawn:
        """Run chains that are `tuned` from a generator, and `resumed` from one and their state."""

        def begin(_: int, own: np.random.Generator) -> tuple[Any, float]:
            chain, noise = tuned(own)
            return chain.state, noise

        def go_on(steps: int, state: Any, own: np.random.Generator) -> tuple[Any, Any]:
            chain = resumed(own, *state)
            trace = chain.sample(steps)
            return chain.state, trace[:3]

        with progress("sample", self.warmup + self.draws) as bar:
            begun = checkpoint.map(f"{name}, warm-up", begin, range(self.chains), generator, pool)
            states, noises = zip(*begun, strict=True)
            bar.update(self.warmup)
            legs = []
            for done in range(0, self.draws, _LEG):
                steps = min(_LEG, self.draws - done)
                leg, work = f"{name}, {done} + {steps}", functools.partial(go_on, steps)
                states, traces = zip(
                    *checkpoint.map(leg, work, states, generator, pool), strict=True
                )
                legs.append([np.array(each) for each in zip(*traces, strict=True)])
                checkpoint.reached = f"Each chain has {done + steps:,} draws."
                bar.update(steps)
                if self.is_enough and self.is_enough(np.hstack([points for points, *_ in legs])):
                    break
        points, estimates, accepted = map(np.hstack, zip(*legs, strict=True))
        return Drawn(points, estimates, accepted, [int(np.max(each[0])) for each in states], noises)

    def of_panel(
        self,
        panel: Panel,
        priors: Priors,
        found: Mapping[Any, Found],
        generator: np.random.Generator,
        pool: Pool,
        checkpoint: Checkpoint,
    ) -> dict[Any, Drawn]:
        """Run a pooled panel's chains from Laplace's approximation, and give each series' part."""
        problems, places = panel.problems.items(), panel.places
        spaces = [with_step(each.state_space, found[label].dt) for label, each in problems]
        points = np.empty((_NORMAL_DRAWS, places.max() + 1))
        points[:, places] = np.stack(laplace_points(panel, priors, found, generator), axis=1)
        resumed = functools.partial(
            GibbsChain, spaces, priors, panel.prior_powers, places, panel.shared
        )
        sizes = [
            space.filter_size(self.particles or max(each.particles, 2))
            for space, each in zip(spaces, found.values(), strict=True)
        ]
        warmup, tune_particles = self.warmup, self.particles is None

        def tuned(own: np.random.Generator) -> tuple[GibbsChain, float]:
            chain = resumed(own, list(sizes), Proposal.of(points), own.choice(points), np.empty(0))
            return chain, chain.warm_up(warmup, tune_particles)

        drawn = self.of("panel", tuned, resumed, generator, pool, checkpoint)
        return {
            label: replace(
                drawn, points=drawn.points[..., at], dt=own.dt, shifts=own.shifts, found=own
            )
            for (label, own), at in zip(found.items(), places, strict=True)
        }


def laplace_points(
    panel: Panel, priors: Priors, found: Mapping[Any, Found], generator: np.random.Generator
) -> list[Array]:
    """Draws from Laplace's approximation to a pooled panel, as each series' (draws, unknowns)."""
    maxima = [each.search.maximum for each in found.values()]
    in_cube = normal_draws(maxima, panel.shared, _NORMAL_DRAWS, generator).clip(_EDGE, 1 - _EDGE)
    return [priors.points(panel.unknowns.values(each.T).T) for each in in_cube]
