"""Iterated filtering: IF2 of Ionides, Nguyen, Atchadé, Stoev and King (2015).

The unknowns walk at random inside the filter, in ever smaller steps, and resampling draws them
towards the maximum of the likelihood.
"""

import math

import numpy as np

from epidrift.experiments.fitting.filtering.particle_filter import ParticleFilter
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.filtering.unknowns import Unknowns
from epidrift.experiments.fitting.optimisation.surface import reflected
from epidrift.models.expressions.layout import Array

_COOLING_SCHEDULE = np.geomspace(0.1, 0.002, 30)
"""For each pass through the data, the walk's standard deviation, as a share of the cube's side."""


def iterated_filtering(
    state_space: StateSpaceModel,
    unknowns: Unknowns,
    particles: int,
    start: Array,
    generator: np.random.Generator,
) -> Array:
    """From a point of the cube, (unknowns,), to the mean of the swarm after the last pass."""
    rows = len(state_space.data)
    # Any other unknown moves once in a pass.
    share_per_row = state_space.may_walk()[:, None] / math.sqrt(rows)

    def perturbed(points: Array, sd: Array | float) -> Array:
        return reflected(points + sd * generator.standard_normal(points.shape))

    swarm = start[:, None].repeat(particles, axis=1)
    for sd in _COOLING_SCHEDULE:
        swarm = perturbed(swarm, sd)
        particle_filter = ParticleFilter(
            state_space, state_space.start(unknowns.values(swarm)), [generator]
        )
        for _ in range(rows):
            particle_filter.step()
            swarm = perturbed(swarm.take(particle_filter.ancestors, axis=1), sd * share_per_row)
            particle_filter.x[state_space.parameter_rows] = unknowns.values(swarm)[
                state_space.is_parameter
            ]
    return swarm.mean(axis=1).clip(0, 1)
