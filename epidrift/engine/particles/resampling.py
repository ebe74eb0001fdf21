"""The weighting and systematic resampling of particles (Kitagawa 1996), in one compiled pass."""

import math

import numpy as np

from epidrift.engine.compiled.elementary import vector_exp
from epidrift.engine.intrinsics import unordered_add
from epidrift.engine.jit import lean
from epidrift.engine.signatures import Floats1D, Floats2D, Unsigned1D


@lean
def resample(
    x: Floats2D,
    log_weights: Floats1D,
    uniforms: Floats1D,
    log_mean: Floats1D,
    ess: Floats1D,
    ancestors: Unsigned1D,
) -> None:
    """Resamples, in place, several filters of equal size whose particles lie side by side.

    A log-weight of NaN is a weight of zero. A filter with no weight at all keeps its particles. No
    loop branches on a weight, which cannot be predicted.

    Args:
        x: The particles of one filter after another, as (rows, all particles).
        log_weights: As (all particles,). They are overwritten.
        uniforms: One variate for each filter.
        log_mean, ess: They receive the log of each filter's mean weight, and its effective size.
        ancestors: It receives each new particle's ancestor, as a column of `x`. It has one entry
            to spare, since a particle with no offspring may mark the place just past the end.
    """
    particles = len(log_weights) // len(uniforms)
    for each in range(len(uniforms)):
        first = each * particles
        weights, chosen = log_weights[first : first + particles], ancestors[first:]

        # The weights, relative to the largest, and then their cumulative sums.
        largest = -math.inf
        for k in range(particles):
            largest = weights[k] if weights[k] > largest else largest
        has_weight = largest > -math.inf
        total = squares = 0.0
        for k in range(particles):
            weight = vector_exp(weights[k] - largest)
            weights[k] = weight = (weight if weight > 0 else 0.0) if has_weight else 1.0
            squares = unordered_add(squares, weight * weight)
            chosen[k] = 0
        for k in range(particles):
            weights[k] = total = total + weights[k]
        log_mean[each] = largest + math.log(total / particles)
        ess[each] = total * total / squares if has_weight else 0.0

        # The offspring of particle k end at the integer part of weights[k].
        for k in range(particles):
            weights[k] = min(weights[k] / total * particles + uniforms[each], particles)
        # Each particle marks where its offspring begin, over the mark of any before it that has
        # none. A running maximum then fills the places between the marks.
        for k in range(1, particles):
            chosen[np.uint32(weights[k - 1])] = k
        ancestor = np.uint32(0)
        for k in range(particles):
            ancestor = max(ancestor, chosen[k])
            chosen[k] = first + ancestor

    for row in range(len(x)):
        for k in range(len(log_weights)):
            log_weights[k] = x[row, ancestors[k]]
        for k in range(len(log_weights)):
            x[row, k] = log_weights[k]
