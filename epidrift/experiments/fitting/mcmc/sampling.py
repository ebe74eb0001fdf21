"""The posterior of a model that is seen through noisy reports."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.errors import warn, whole_number
from epidrift.experiments.draws import OBSERVATION_PARAMETERS
from epidrift.experiments.fitting.filtering.joining import join
from epidrift.experiments.fitting.filtering.likelihood import FilterDiagnostics
from epidrift.experiments.fitting.forecasts.blocks import block_error
from epidrift.experiments.fitting.forecasts.uncertainty import AmongDraws, FittedModel
from epidrift.experiments.fitting.inference import examined
from epidrift.experiments.fitting.mcmc.metropolis import ChainOutcome, run_chain
from epidrift.experiments.fitting.mcmc.mixing import mixing_columns, of_mixing
from epidrift.experiments.fitting.mcmc.posterior import Posterior
from epidrift.experiments.fitting.mcmc.priors import Priors, checked_priors, supports, written
from epidrift.experiments.fitting.observations.distributions import Observation
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.settings import choose_seed
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model, require_model
from epidrift.progress import announced, gathered

_BATCHES = 5  # in each chain
_LEAST_PARTICLES = 1000  # A chain is exact with few, but a filtered state is not.
_MOST_NOISE = 2.0
_PRIOR_TAIL = 0.002


class _Written(str):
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
    everything = ObservedData.of(data, observe, origin, require_model(model))
    laws, chains = checked_priors(priors), whole_number("chains", chains, least=2, most=1000)
    draws, warmup = (
        whole_number("draws", draws, 20, 10**7),
        whole_number("warmup", warmup, 0, 10**7),
    )
    joined = join(
        model,
        everything,
        supports(laws),
        changes_at=changes_at,
        hold_out=hold_out,
        dt=dt,
        solver=solver,
        typical={name: float(np.mean(law.median())) for name, law in laws.items()},
        argument="priors",
    )
    state_space, unknowns, pool = joined.state_space, joined.unknowns, Pool(workers, executor)
    space, seed = Priors.of(laws, unknowns), choose_seed(seed)
    state_space.filter_size(_LEAST_PARTICLES if particles is None else particles)
    generator, declared = np.random.default_rng(seed), unknowns.own_values(state_space.model)

    def run(stream: np.random.Generator) -> ChainOutcome:
        return run_chain(state_space, space, declared, particles, warmup, draws, stream)

    outcomes = gathered("sample", chains, pool.map(run, generator.spawn(chains)))
    points, heights, moved = map(np.array, zip(*(each.walk for each in outcomes), strict=True))
    values = np.moveaxis(space.values(points), -1, 0)
    flat, table = values.reshape(len(values), -1), _table(values, unknowns.labels)
    size = state_space.filter_size(max(_LEAST_PARTICLES, *(each.particles for each in outcomes)))
    # Between two modes, or inside a bend, the medians themselves may be impossible.
    centre = flat[:, _most_central(points.reshape(-1, len(values)))]
    health = FilterDiagnostics.of(state_space, centre, size, generator, seed, pool)
    found, notes = examined(joined, centre, health, generator, pool)
    chain_table = pd.DataFrame(
        [(each.walk.moved.mean(), each.particles, each.noise) for each in outcomes],
        pd.RangeIndex(chains, name="chain"),
        ["acceptance", "particles", "log_likelihood_sd"],
    )
    notes = [*of_mixing(table), *_of_noise(chain_table), *_of_priors(space, table), *notes]
    if notes:
        warn(" ".join(notes))
    index = pd.MultiIndex.from_product([range(chains), range(draws)], names=["chain", "draw"])
    frame = pd.DataFrame(flat.T, index, unknowns.labels)
    owned = model.sde.equations.parameters
    added = [name for name in state_space.model.parameters if name not in owned]
    frame.attrs[OBSERVATION_PARAMETERS] = added
    options = {"priors": {name: _Written(written(law)) for name, law in laws.items()}}
    counts = {"chains": chains, "draws": draws, "warmup": warmup, "particles": particles}
    return Posterior(
        **found,
        draws=frame,
        table=table,
        chains=chain_table,
        notes=tuple(notes),
        _priors=space,
        _statistics={"log_likelihood_estimate": heights, "accepted": moved},
        _options=options | counts | joined.options | {"seed": seed},
        _fitted=FittedModel(state_space, AmongDraws(flat), size, everything),
    )


def _most_central(points: Array) -> int:
    spread = points.std(axis=0)
    offsets = (points - np.median(points, axis=0)) / np.where(spread > 0, spread, 1)
    return int((offsets**2).sum(axis=1).argmin())


def _table(values: Array, labels: Sequence[str]) -> pd.DataFrame:
    flat = values.reshape(len(values), -1)
    low, median, high = np.quantile(flat, [0.025, 0.5, 0.975], axis=1)
    batches = np.hstack([part.mean(axis=2) for part in np.array_split(values, _BATCHES, axis=2)])
    columns = {"mean": flat.mean(axis=1), "sd": flat.std(axis=1, ddof=1), "median": median}
    columns |= {"low": low, "high": high, "monte_carlo_se": block_error(batches.T)}
    return pd.DataFrame(columns | mixing_columns(values), pd.Index(labels, name="parameter"))


def _of_noise(chains: pd.DataFrame) -> Iterator[str]:
    worst = chains.loc[chains["log_likelihood_sd"].idxmax()]
    noise, particles = worst["log_likelihood_sd"], worst["particles"]
    if noise > _MOST_NOISE:
        yield (
            f"With {particles:,.0f} particles a filter's log-likelihood has a standard deviation "
            f"of {noise:.1f}, which makes a chain stick. Give more particles, or allow more noise "
            "in the observations."
        )


def _of_priors(priors: Priors, table: pd.DataFrame) -> Iterator[str]:
    """A posterior in a prior's far tail, or pressed against its bound, may come of a slip."""
    ends = priors.quantiles(np.outer([_PRIOR_TAIL, 1 - _PRIOR_TAIL], np.ones(len(table))))
    for (name, row), *tails, low, high in zip(
        table.iterrows(), *ends, priors.low, priors.high, strict=True
    ):
        near = 0.02 * (row["high"] - row["low"])
        narrow = row["high"] - row["low"] < (high - low) / 2 < np.inf
        pressed = narrow and (high - row["high"] < near or (low != 0 and row["low"] - low < near))
        if pressed or not tails[0] <= row["median"] <= tails[1]:
            yield (
                f"The posterior of {name}, about {row['median']:.4g}, lies at the edge of its "
                f"prior, which runs from about {tails[0]:.3g} to {tails[1]:.3g}. Check that prior: "
                "SciPy takes loc and scale, so uniform(a, b) runs from a to a + b."
            )
