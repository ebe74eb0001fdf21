"""The uncertainty of the unknowns, as weighted draws for forecasts and hidden states."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import chi2

from epidrift.engine.parallel import Pool
from epidrift.errors import EpidriftError
from epidrift.experiments.fitting.accuracy.shifts import Shift, estimate_shifts, likelihood_shift
from epidrift.experiments.fitting.filtering.particle_filter import (
    BATCH_PARTICLES,
    ParticleFilter,
    log_likelihoods,
    map_filters,
    systematic_sample,
)
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.filtering.unknowns import Unknowns
from epidrift.experiments.fitting.forecasts.blocks import BLOCKS
from epidrift.experiments.fitting.importance import (
    effective_sample_size,
    shrunk_moments,
    student_log_density,
)
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.optimisation.surface import (
    LocalMaximum,
    sample_in_cube,
)
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note, Wording, note

# These are rules of thumb.
DRAWS = 1000  # in `Fit.draws`
DRAWS_PER_BLOCK = 64
_LEAST_ESS = 50
_WIDENING = 1.2  # Importance sampling wants a proposal with wider tails than its target.
_PILOT_DRAWS, _PILOT_ROUNDS = 256, 2
_FREEDOM = 4  # of the Student's t that takes a normal proposal's place
_TAIL = 0.005  # The pilot weighs the target in the region to which the normal gives this much.


@note
def few_effective_draws(ess: float, draws: int, has_particles: bool) -> Wording:
    more = "more particles or " if has_particles else ""
    return (
        f"Only {ess:.0f} of {draws:,} draws of the parameters carry weight, so their uncertainty "
        "is rough.",
        f"Fit with {more}fewer unknowns, or use ed.sample.",
    )


def draw_notes(ess: float, draws: int, has_particles: bool) -> list[Note]:
    """A note if the effective sample size of some draws is too small."""
    return (
        [few_effective_draws(ess, draws, has_particles)] if ess < min(_LEAST_ESS, draws / 2) else []
    )


def importance_weights(log_likelihoods: Array, log_proposal: Array | None) -> Array:
    """The importance weights of some draws, unnormalised. One whose filter collapsed has none.

    `log_proposal` is the log-density from which they came, up to a constant. It is None if they
    follow the posterior already.
    """
    if np.isinf(log_likelihoods).all():
        raise EpidriftError(
            f"The data were impossible for all {len(log_likelihoods)} draws of the parameters in a "
            "block, so there is no state to continue from. Allow more noise in the observations."
        )
    if log_proposal is None:
        return np.isfinite(log_likelihoods).astype(float)
    log_weights = log_likelihoods - log_proposal
    return np.exp(log_weights - log_weights.max())


def _effective_draws(values: Array, weights: Array) -> float:
    """The effective sample size of weighted (unknowns, draws). Copies of a draw count as one."""
    if not len(values):
        return len(weights)
    _, groups = np.unique(values[0], return_inverse=True)
    return effective_sample_size(np.bincount(groups, weights))


class ImportanceProposal(NamedTuple):
    """A fit's uncertainty: the likelihood under a flat prior, by importance sampling.

    The prior is flat on the unit cube to which `Unknowns` maps their bounds. So it is log-uniform
    for an unknown whose lower bound is positive, and otherwise uniform.

    The proposal lies about the maximum. It is normal, or with degrees of `freedom` a Student's t.
    `particles` are as many as the likelihood needs there.
    """

    unknowns: Unknowns
    centre: Array
    precision: Array
    particles: int
    freedom: int = 0

    @classmethod
    def about(
        cls, maximum: LocalMaximum, unknowns: Unknowns, particles: int
    ) -> "ImportanceProposal":
        return cls(unknowns, maximum.centre, maximum.precision / _WIDENING**2, particles)

    def piloted(
        self, state_space: StateSpaceModel, generator: np.random.Generator, pool: Pool
    ) -> "ImportanceProposal":
        """This normal, or an adapted t if a pilot finds the long tail that few events leave."""
        normal, size = self, len(self.unknowns)
        student = normal._replace(precision=normal.precision / _WIDENING**2, freedom=_FREEDOM)
        for pilot in range(_PILOT_ROUNDS):
            points, log_proposal = student._sample(_PILOT_DRAWS, generator)
            values = self.unknowns.values(points.T)
            heights = log_likelihoods(state_space, values, self.particles, generator, pool)
            if np.isinf(heights).all():
                return normal
            weights = importance_weights(heights, log_proposal)
            ess = effective_sample_size(weights)
            weights = weights / weights.sum()
            in_tail = weights * (normal._squared_distances(points) > chi2.isf(_TAIL, size))
            # The norm is about the standard error of the sum.
            if pilot == 0 and in_tail.sum() - np.linalg.norm(in_tail) < _TAIL / 2:
                return normal
            old = np.linalg.inv(student.precision)
            centre, covariance = shrunk_moments(points, weights, ess, old, old_ess=size + 2)
            student = student._replace(centre=centre, precision=np.linalg.inv(covariance))
        return student

    def draw(self, block: int, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Values as (unknowns, count), and their log-densities. Every block draws alike."""
        points, log_proposal = self._sample(count, generator)
        return self.unknowns.values(points.T), log_proposal

    def _sample(self, count: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Points of the cube as (count, unknowns), and their log-densities."""
        points = sample_in_cube(self.centre, self.precision, count, generator, self.freedom)
        distances = self._squared_distances(points)
        if self.freedom:
            return points, student_log_density(distances, self.freedom, len(self.centre))
        return points, -distances / 2

    def _squared_distances(self, points: Array) -> Array:
        offsets = points - self.centre
        return np.einsum("di,ij,dj->d", offsets, self.precision, offsets)


class PosteriorDraws(NamedTuple):
    """A posterior's uncertainty: its chains end to end, as (unknowns, draws).

    If the series of a panel are `in_step`, they all take the same draws, and so their totals are
    right.
    """

    values: Array
    in_step: bool = False

    def piloted(self, *_: object) -> "PosteriorDraws":
        return self

    def draw(self, block: int, count: int, generator: np.random.Generator) -> tuple[Array, None]:
        """Evenly spaced draws from a block's own stretch, so blocks show the chains' error too."""
        offset = 0.5 if self.in_step else generator.random()
        shares = (block + (np.arange(count) + offset) / count) / BLOCKS
        return self.values[:, (shares * self.values.shape[1]).astype(int)], None


class PanelDraws(NamedTuple):
    """The uncertainty of a series that was fitted with others: its part of draws of them all.

    Those are dear, so `joint` gives them only when they are first wanted.
    """

    joint: Callable[[Pool], Mapping[Any, Array]]
    label: Any

    def piloted(self, space: object, generator: object, pool: Pool) -> PosteriorDraws:
        return PosteriorDraws(self.joint(pool)[self.label], in_step=True)


NOTHING_UNKNOWN = PosteriorDraws(np.empty((0, 1)))


class FittedModel(NamedTuple):
    """What a fit or a posterior hands on to its forecasts and hidden states.

    Attributes:
        uncertainty: An `ImportanceProposal`, `PosteriorDraws` or, until piloted, `PanelDraws`.
        particles: The number in each filter.
        all_data: The rows of the state space, and the held-out ones.
    """

    state_space: StateSpaceModel
    uncertainty: Any
    particles: int
    all_data: ObservedData

    def piloted(self, generator: np.random.Generator, pool: Pool) -> "FittedModel":
        """With a proposal whose tails are fit for weighing paths by."""
        return self._replace(
            uncertainty=self.uncertainty.piloted(self.state_space, generator, pool)
        )

    def draws(self, count: int, generator: np.random.Generator, pool: Pool) -> tuple[Array, float]:
        """So many values of equal weight as (unknowns, count), and their effective number."""
        uncertainty = self.piloted(generator, pool).uncertainty
        if isinstance(uncertainty, PosteriorDraws):
            values = uncertainty.values[:, np.arange(count) * uncertainty.values.shape[1] // count]
            return values, _effective_draws(values, np.ones(count))
        values, log_proposal = uncertainty.draw(0, 2 * count, generator)
        heights = log_likelihoods(self.state_space, values, uncertainty.particles, generator, pool)
        weights = importance_weights(heights, log_proposal)
        chosen = generator.permutation(systematic_sample(weights[None], count, generator))
        return values[:, chosen], effective_sample_size(weights)

    def shifts(
        self,
        values: Array,
        particles: int,
        generator: np.random.Generator,
        pool: Pool,
        earlier: Sequence[Shift] | None = None,
    ) -> list[Shift]:
        """How far the step moves the unknowns, and the log-likelihood at some `values` of them.

        Any `earlier` shifts stand for those of the unknowns, which are dear to measure.
        """
        space = self.state_space
        if not space.has_step_error:
            return []

        def draw(count: int) -> tuple[Array, Array | None]:
            blocks = [
                self.uncertainty.draw(k, math.ceil(count / BLOCKS), generator)
                for k in range(BLOCKS)
            ]
            drawn, log_proposals = zip(*blocks, strict=True)
            return np.hstack(drawn), None if log_proposals[0] is None else np.hstack(log_proposals)

        shifts = [shift for shift in earlier or () if shift.kind != "likelihood"]
        if space.unknowns and not shifts:
            shifts = estimate_shifts(space, draw, particles, generator, pool)
        return [*shifts, likelihood_shift(space, values, particles, generator, pool)]

    def weighed_paths(
        self,
        work: Callable[[ParticleFilter], tuple[Array, ...]],
        block: int,
        draws: int,
        paths: int,
        generator: np.random.Generator,
        batch_particles: int = BATCH_PARTICLES,
    ) -> tuple[list[Array], Array, float]:
        """One block: draw the unknowns, run a filter for each draw, and choose paths by its weight.

        Args:
            work: It runs a batch of filters. It gives their log-likelihoods, and then arrays whose
                last axis has equally many paths from each filter in turn.

        Returns:
            Those arrays with only the chosen `paths`, the number of the draw behind each path, and
            the effective sample size of the draws.
        """
        values, log_proposal = self.uncertainty.draw(block, draws, generator)
        batches = map_filters(
            work,
            self.state_space,
            values,
            self.particles,
            generator,
            batch_particles=batch_particles,
        )
        log_likelihoods, *arrays = (np.concatenate(each, -1) for each in zip(*batches, strict=True))
        weights = importance_weights(log_likelihoods, log_proposal)
        per_draw = arrays[0].shape[-1] // draws
        chosen = systematic_sample(weights.repeat(per_draw)[None], paths, generator)
        return (
            [each[..., chosen] for each in arrays],
            chosen // per_draw,
            _effective_draws(values, weights),
        )
