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

_WALKS = np.geomspace(0.1, 0.002, 40)
"""For each pass through the data, how far an unknown walks, as a share of its range."""


def iterated_filtering(
    state_space: StateSpaceModel,
    unknowns: Unknowns,
    start: Array,
    particles: int,
    generator: np.random.Generator,
) -> Array:
    """The point of the cube at which the particles end."""
    record, points = state_space.record, start[:, None].repeat(particles, axis=1)
    # What only sets the start would get pure noise from later steps.
    walking = np.array([[state_space.acts_later(each)] for each in unknowns.members]) / math.sqrt(
        len(record.times)
    )

    def walked(points: Array, reach: Array | float) -> Array:
        moved = points + reach * generator.standard_normal(points.shape)
        return np.abs(1 - np.abs(1 - moved))  # reflected at the bounds

    for walk in _WALKS:
        points = walked(points, walk)
        particle_filter = ParticleFilter(
            state_space, state_space.start(unknowns.values(points)), [generator]
        )
        for _ in record.times:
            points = points.take(particle_filter.assimilate(particle_filter.advance()).survivors, 1)
            points = walked(points, walk * walking)
            particle_filter.x[-len(points) :] = unknowns.values(points)
    return points.mean(axis=1).clip(0, 1)
