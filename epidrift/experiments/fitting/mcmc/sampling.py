"""`sample`: the posterior of a model that is seen through noisy reports."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.errors import warn, whole_number
from epidrift.experiments.draws import OBSERVATION_PARAMETERS
from epidrift.experiments.fitting.accuracy.settling import settled
from epidrift.experiments.fitting.accuracy.shifts import Shift
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.forecasts.blocks import block_error
from epidrift.experiments.fitting.forecasts.uncertainty import FittedModel, PosteriorDraws
from epidrift.experiments.fitting.inference import examine
from epidrift.experiments.fitting.mcmc.metropolis import Trace, run_chain
from epidrift.experiments.fitting.mcmc.mixing import mixing_columns, mixing_notes
from epidrift.experiments.fitting.mcmc.posterior import Posterior
from epidrift.experiments.fitting.mcmc.priors import Priors, as_code, checked_priors, supports
from epidrift.experiments.fitting.observations.distributions import Observation
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.problem import FittingProblem
from epidrift.experiments.settings import choose_seed
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.notes import Note, Wording, note
from epidrift.progress import announced, gathered

# These are rules of thumb.
_BATCHES = 5  # in each chain, for the error of a mean
_LEAST_PARTICLES = 1000  # A chain is exact with few, but a filtered state is not.
_CHECKING_FACTOR = 3  # The check of the step takes so many times a chain's particles.
_MOST_NOISE = 2.0  # the sd of a filter's log-likelihood, above which a chain seldom moves
_PRIOR_TAIL = 0.002  # A posterior median beyond this quantile of its prior is at the edge.
_NEAR_BOUND = 0.02  # So is an interval that ends within this share of its width from a bound.


@note
def chain_sticks(particles: int, sd: float) -> Wording:
    return (
        f"With {particles:,} particles a filter's log-likelihood has a standard deviation of "
        f"{sd:.1f}, which makes a chain stick.",
        "Give more particles, or allow more noise in the observations.",
    )


@note
def at_edge_of_prior(label: str, median: float, low: float, high: float) -> Wording:
    return (
        f"The posterior of {label}, about {median:.4g}, lies at the edge of its prior, which runs "
        f"from about {low:.3g} to {high:.3g}.",
        "Check that prior: SciPy takes loc and scale, so uniform(a, b) runs from a to a + b.",
    )


class _Chains(NamedTuple):
    """What `run_chain` gave for each chain, all the values drawn, and the most central ones."""

    traces: Sequence[Trace]
    sizes: Sequence[int]
    noises: Sequence[float]
    values: Array
    centre: Array
    fitted: FittedModel


class _Code(str):
    """Text that stands as code in the call that repeats the work."""

    __repr__ = str.__str__


@announced("sample")
def sample(
    model: Model,
    data: pd.DataFrame,
    observe: Mapping[Any, Observation],
    *,
    priors: Mapping[str, Any],
    chains: int = 4,
    draws: int = 2000,
    warmup: int = 1000,
    changes_at: Mapping[str, Sequence[Any]] | None = None,
    hold_out: float | None = None,
    dt: float | None = None,
    particles: int | None = None,
    seed: int | None = None,
    origin: Any = None,
    solver: str = "auto",
    workers: int | None = None,
    executor: Any = None,
) -> Posterior:
    """Draw parameters from their posterior, by particle marginal Metropolis–Hastings.

    Use it in place of `fit` when you have priors, or to carry the parameters' uncertainty into
    `simulate` and `scenarios`.

    Args:
        data, observe, dt, origin, solver, workers, executor: As for `log_likelihood`.
        priors: A SciPy distribution for each name that `fit` would take in `estimate`.
        chains: Each starts from the priors, and tunes its own proposal.
        draws, warmup: How many steps of each chain are kept, and how many come first for tuning.
        changes_at, hold_out: As for `fit`.
        particles: In each filter. By default each chain finds the number that it needs.

    Example:
        >>> from scipy import stats
        >>> import pandas as pd
        >>> model = ed.Model(lambda t, x, p: p.rate, initial={"C": 0}, parameters={"rate": 9})
        >>> data = pd.DataFrame({"cases": [18, 22, 21, 19]}, index=[1, 2, 3, 4])
        >>> observe = {"cases": ed.observe.Poisson("C", over=1)}
        >>> priors = {"rate": stats.gamma(20)}
        >>> posterior = ed.sample(model, data, observe, priors=priors, chains=2, seed=1)
        >>> print(f"{posterior.draws['rate'].mean():.0f}")  # (20 + 80) / (1 + 4)
        20
    """
    laws = checked_priors(priors)
    all_data = ObservedData.of(data, observe, origin, model, laws)
    chains = whole_number("chains", chains, least=2, most=1000)
    draws = whole_number("draws", draws, least=20, most=10**7)
    warmup = whole_number("warmup", warmup, least=0, most=10**7)
    problem = FittingProblem.of(
        model,
        all_data,
        supports(laws),
        changes_at=changes_at,
        hold_out=hold_out,
        dt=dt,
        solver=solver,
        typical={name: float(np.mean(law.median())) for name, law in laws.items()},
        keyword="priors",
    )
    state_space, unknowns = problem.state_space, problem.unknowns
    pool = Pool(workers, executor)
    prior = Priors.of(laws, unknowns)
    seed = choose_seed(seed)
    state_space.filter_size(_LEAST_PARTICLES if particles is None else particles)  # only a check
    generator = np.random.default_rng(seed)
    declared = unknowns.declared_values(state_space.model)

    def run_chains(space: StateSpaceModel) -> tuple[_Chains, list[Shift]]:
        run = functools.partial(run_chain, space, prior, declared, particles, warmup, draws)
        outcomes = gathered("sample", chains, pool.map(run, generator.spawn(chains)))
        traces, sizes, noises = zip(*outcomes, strict=True)
        points = np.concatenate([trace.points for trace in traces])
        values = prior.values(points).T
        size = space.filter_size(max(_LEAST_PARTICLES, *sizes))
        fitted = FittedModel(space, PosteriorDraws(values), size, all_data)
        # Between two modes, or inside a bend, the medians themselves may be impossible.
        centre = values[:, _most_central(points)]
        checking = space.filter_size(_CHECKING_FACTOR * max(sizes))
        found = _Chains(traces, sizes, noises, values, centre, fitted)
        return found, fitted.shifts(centre, checking, generator, pool)

    step = settled(state_space, run_chains)
    traces, sizes, noises, values, centre, fitted = step.answer
    table = _summary_table(values.reshape(-1, chains, draws), unknowns.labels)
    attributes, notes_at_centre = examine(problem, step, fitted, centre, generator, pool, seed)
    notes = mixing_notes(table)
    if max(noises) > _MOST_NOISE:
        notes.append(chain_sticks(sizes[int(np.argmax(noises))], max(noises)))
    notes += [*_prior_notes(prior, table), *notes_at_centre]
    if notes:
        warn(*notes)

    index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
    frame = pd.DataFrame(values.T, index, unknowns.labels)
    frame.attrs[OBSERVATION_PARAMETERS] = [
        name for name in state_space.model.parameters if name not in model.sde.equations.parameters
    ]
    code = {name: _Code(as_code(law)) for name, law in laws.items()}
    accepted = np.array([trace.accepted for trace in traces])
    return Posterior(
        **attributes,
        draws=frame,
        table=table,
        chains=pd.DataFrame(
            {"acceptance": accepted.mean(axis=1), "particles": sizes, "log_likelihood_sd": noises},
            index=pd.RangeIndex(chains, name="chain"),
        ),
        _notes=tuple(notes),
        _priors=prior,
        _statistics={
            "log_likelihood_estimate": np.array([trace.log_likelihoods for trace in traces]),
            "accepted": accepted,
        },
        _options={
            "priors": code,
            "chains": chains,
            "draws": draws,
            "warmup": warmup,
            "particles": particles,
            **problem.options,
            "seed": seed,
        },
    )


def _most_central(points: Array) -> int:
    """The one of (draws, unknowns) points that is nearest the medians, in standard deviations."""
    sd = points.std(axis=0)
    offsets = (points - np.median(points, axis=0)) / np.where(sd > 0, sd, 1)
    return int((offsets**2).sum(axis=1).argmin())


def _summary_table(values: Array, labels: Sequence[str]) -> pd.DataFrame:
    """`Posterior.table`, from (unknowns, chains, draws). A mean's error is by batch means."""
    pooled = values.reshape(len(values), -1)
    low, median, high = np.quantile(pooled, [0.025, 0.5, 0.975], axis=1)
    batch_means = np.hstack([part.mean(axis=2) for part in np.array_split(values, _BATCHES, 2)])
    columns = {
        "mean": pooled.mean(axis=1),
        "sd": pooled.std(axis=1, ddof=1),
        "median": median,
        "low": low,
        "high": high,
        "monte_carlo_se": block_error(batch_means.T),
        **mixing_columns(values),
    }
    return pd.DataFrame(columns, pd.Index(labels, name="parameter"))


def _prior_notes(priors: Priors, table: pd.DataFrame) -> Iterator[Note]:
    """A posterior in a prior's far tail, or pressed against its bound, may come of a slip."""
    tails = priors.quantiles(np.array([[_PRIOR_TAIL], [1 - _PRIOR_TAIL]]))
    for place, (label, median, low, high) in enumerate(
        table[["median", "low", "high"]].itertuples()
    ):
        lower_bound, upper_bound = priors.low[place], priors.high[place]
        lower_tail, upper_tail = tails[:, place].tolist()
        near = _NEAR_BOUND * (high - low)
        narrower_than_prior = high - low < (upper_bound - lower_bound) / 2 < np.inf
        # A bound at zero is seldom a slip.
        at_bound = upper_bound - high < near or (lower_bound != 0 and low - lower_bound < near)
        if (narrower_than_prior and at_bound) or not lower_tail <= median <= upper_tail:
            yield at_edge_of_prior(label, median, lower_tail, upper_tail)
