"""Iterated filtering: IF2 of Ionides, Nguyen, Atchadé, Stoev and King (2015).

The unknowns walk at random inside the filter, in ever smaller steps, and resampling draws them
towards the maximum of the likelihood.
"""

import math

import numpy as np

from epidrift.experiments.fitting.filtering.particle_filter import ParticleFilter
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.filtering.unknowns import Unknowns
from epidrift.models.expressions.layout import Array

_COOLING_SCHEDULE = np.geomspace(0.1, 0.002, 40)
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
    # What only sets the start would get pure noise from later steps, so it moves once in a pass.
    share_per_row = state_space.act_after_start()[:, None] / math.sqrt(rows)

    def perturbed(points: Array, sd: Array | float) -> Array:
        moved = points + sd * generator.standard_normal(points.shape)
        return np.abs(1 - np.abs(1 - moved))  # reflected at the bounds

    swarm = start[:, None].repeat(particles, axis=1)
    for sd in _COOLING_SCHEDULE:
        swarm = perturbed(swarm, sd)
        x = state_space.start(unknowns.values(swarm))
        particle_filter = ParticleFilter(state_space, x, [generator])
        for _ in range(rows):
            ancestors = particle_filter.step().ancestors
            swarm = perturbed(swarm.take(ancestors, axis=1), sd * share_per_row)
            particle_filter.x[state_space.unknown_rows] = unknowns.values(swarm)
    return swarm.mean(axis=1).clip(0, 1)
