"""`sample`: the posterior of a model that is seen through noisy reports."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epidrift.engine.parallel import Pool
from epidrift.errors import whole_number
from epidrift.experiments.fitting.accuracy.settling import settled
from epidrift.experiments.fitting.accuracy.shifts import Shift
from epidrift.experiments.fitting.examining import examine
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel, with_step
from epidrift.experiments.fitting.forecasts.blocks import block_error
from epidrift.experiments.fitting.forecasts.uncertainty import FittedModel, PosteriorDraws
from epidrift.experiments.fitting.inference import Source
from epidrift.experiments.fitting.mcmc.metropolis import FOLLOWING_SHARE, Chain, tuned_chain
from epidrift.experiments.fitting.mcmc.mixing import mixing_columns, mixing_notes
from epidrift.experiments.fitting.mcmc.posterior import Posterior
from epidrift.experiments.fitting.mcmc.priors import (
    NormalScores,
    Priors,
    as_code,
    as_record,
    checked_priors,
    supports,
)
from epidrift.experiments.fitting.mcmc.proposal import Proposal
from epidrift.experiments.fitting.mcmc.running import Drawn, Run
from epidrift.experiments.fitting.observations.distributions import Observation
from epidrift.experiments.fitting.panel import Models, Panel, seeds
from epidrift.experiments.fitting.problem import FittingProblem
from epidrift.experiments.fitting.searching.maximising import (
    STATE_PARTICLES,
    is_steady,
    particle_count,
)
from epidrift.experiments.fitting.searching.panels import PanelSearch
from epidrift.experiments.fitting.storage.checkpoints import Checkpoint, checkpointed
from epidrift.experiments.provenance import keywords_text
from epidrift.files import PathLike
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note, Wording, note
from epidrift.progress import announced

# These are rules of thumb.
_BATCHES = 5  # in each chain, for the error of a mean
_UPDATE_SHARE = 0.25  # of the draws, from which on an update's chains end once they have mixed
_POOLED_STARTS = 4  # of the search for a panel's mode
_PRIOR_LEVELS = np.linspace(0.0005, 0.9995, 2000)[:, None]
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


class _Code(str):
    """Text that stands as code in the call that repeats the work."""

    __repr__ = str.__str__


@announced("sample")
def sample(
    model: Models,
    data: pd.DataFrame,
    observe: Mapping[Any, Observation],
    *,
    priors: Mapping[str, Any],
    by: Any = None,
    specific: Sequence[str] | None = None,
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
    checkpoint: PathLike | None = None,
    workers: int | None = None,
    executor: Any = None,
) -> Posterior:
    """Draw parameters from their posterior, by particle marginal Metropolis–Hastings.

    Use it in place of `fit` when you have priors, or want the whole distribution of the parameters.

    Args:
        model, data, observe, by, dt, origin, solver, workers, executor: As for `log_likelihood`.
        priors: A SciPy distribution for each name that `fit` would take in `estimate`.
        chains: Each starts from the priors, and tunes its own proposal.
        draws, warmup: How many steps of each chain are kept, and how many come first for tuning.
        specific, changes_at, hold_out, checkpoint: As for `fit`.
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
    run = Run(
        chains=whole_number("chains", chains, least=2, most=1000),
        draws=whole_number("draws", draws, least=20, most=10**7),
        warmup=whole_number("warmup", warmup, least=0, most=10**7),
        particles=particles,
    )
    settings: dict[str, Any] = {
        "changes_at": changes_at,
        "hold_out": hold_out,
        "dt": dt,
        "solver": solver,
    }
    settings |= {"by": by, "specific": specific, "origin": origin, **prior_settings(laws)}
    panel = Panel.of(model, data, observe, **settings)
    for problem in panel.problems.values():  # Too many particles are refused before any work.
        particle_count(problem.state_space, particles, STATE_PARTICLES)
    same = {"priors": list(map(as_code, laws.values())), "chains": chains, "warmup": warmup}
    call = functools.partial(panel.described, same | {"particles": particles})
    with checkpointed(checkpoint, call, seed) as (stages, seed):
        found = posterior_of(laws, run, panel, seed, Pool(workers, executor), {}, stages)
    return found._warned()


def prior_settings(laws: Mapping[str, Any]) -> dict[str, Any]:
    """What `Panel.of` needs to know of some priors."""
    typical = {name: float(np.mean(law.median())) for name, law in laws.items()}
    return {"bounds": supports(laws), "typical": typical, "keyword": "priors"}


def posterior_of(
    laws: Mapping[str, Any],
    run: Run,
    panel: Panel,
    seed: int,
    pool: Pool,
    earlier: Mapping[Any, Drawn],
    checkpoint: Checkpoint | None = None,
) -> Posterior:
    """The work of `sample`, and of an update from what was drawn `earlier`."""
    priors, labels = Priors.of(laws, panel.unknowns), panel.unknowns.labels
    generator, checkpoint = np.random.default_rng(seed), checkpoint or Checkpoint()
    own_run = run._replace(is_enough=functools.partial(_has_mixed, run.draws)) if earlier else run

    def alone(label: Any, *means: Any) -> Drawn:
        return _drawn(panel.problems[label], priors, own_run, earlier.get(label), *means)

    if panel.is_pooled:
        drawn = _drawn_together(panel, priors, own_run, earlier, generator, pool, checkpoint)
    else:
        drawn = panel.each("sampling", alone, generator, pool, checkpoint)
    fitted = {k: fitted_model(panel.problems[k], priors, each) for k, each in drawn.items()}

    def examined(label: Any, own: np.random.Generator, pool: Pool, _: Checkpoint) -> Any:
        # Between two modes, or inside a bend, the medians themselves may be impossible.
        problem, centre = panel.problems[label], priors.values(_most_central(drawn[label]))
        return examine(
            problem,
            fitted[label],
            drawn[label].shifts,
            centre,
            len(panel),
            bool(earlier),
            own,
            pool,
        )

    code = {name: _Code(as_code(law)) for name, law in laws.items()}
    options = {"priors": code, **run._asdict(), **panel.options, "seed": seed}
    del options["is_enough"]
    quantiles = pd.DataFrame(priors.quantiles(_PRIOR_LEVELS), columns=labels)
    members, checks = {}, panel.each("checking the fit", examined, generator, pool)
    for (label, own), its_seed in zip(drawn.items(), seeds(seed, len(panel)), strict=True):
        attributes, notes_at_centre = checks[label]
        attributes["log_likelihood"].seed = its_seed
        table = _summary_table(np.moveaxis(priors.values(own.points), -1, 0), labels)
        notes = mixing_notes(table)
        if max(own.noises) > _MOST_NOISE:
            notes.append(chain_sticks(own.particles[int(np.argmax(own.noises))], max(own.noises)))
        members[label] = Posterior(
            **attributes,
            table=table,
            seed=its_seed,
            _prior_quantiles=quantiles,
            _notes=(*notes, *_prior_notes(priors, table), *notes_at_centre),
            _options=options,
            _source=Source(""),
            _state=own,
            _problem=panel.problems[label],
            _fitted=fitted[label],
        )
    source = Source(
        call=f"ed.sample({panel.subject}, {keywords_text(options)})",
        panel=panel,
        again=functools.partial(posterior_of, laws, run),
        priors={name: as_record(law) for name, law in laws.items()},
    )
    return Posterior._of(members, source, seed)


def fitted_model(problem: FittingProblem, priors: Priors, drawn: Drawn) -> FittedModel:
    """What one series hands on to its forecasts. States need more particles than chains."""
    space = with_step(problem.state_space, drawn.dt)
    draws = PosteriorDraws(priors.values(drawn.end_to_end).T, in_step=drawn.found is not None)
    needed = [drawn.found.particles] if drawn.found else drawn.particles
    return FittedModel(
        space, draws, space.filter_size(max(STATE_PARTICLES, *needed)), problem.all_data
    )


def _drawn(
    problem: FittingProblem,
    priors: Priors,
    run: Run,
    earlier: Drawn | None,
    generator: np.random.Generator,
    pool: Pool,
    checkpoint: Checkpoint,
) -> Drawn:
    """The chains of one series, at a step that does not move the posterior."""
    declared = problem.unknowns.declared_values(problem.model)

    def at(space: StateSpaceModel) -> tuple[Drawn, list[Shift]]:
        known = (earlier.end_to_end, max(earlier.particles)) if earlier else None
        tuned = functools.partial(
            tuned_chain, space, priors, declared, run.particles, run.warmup, known
        )
        resumed = functools.partial(Chain, space, priors)
        drawn = run.of(f"at {space.dt}", tuned, resumed, generator, pool, checkpoint)
        precision = np.linalg.inv(Proposal.of(drawn.end_to_end).covariance)
        drawn = replace(drawn, dt=space.dt, measured_at=precision)
        if earlier and earlier.dt == space.dt and is_steady(precision, earlier.measured_at):
            drawn = replace(drawn, shifts=earlier.shifts, measured_at=earlier.measured_at)
        fitted = fitted_model(problem._replace(state_space=space), priors, drawn)
        checking = space.filter_size(_CHECKING_FACTOR * max(drawn.particles))
        centre = priors.values(_most_central(drawn))
        shifts = fitted.shifts(centre, checking, generator, pool, drawn.shifts)
        return replace(drawn, shifts=shifts), shifts

    space = problem.state_space
    return settled(with_step(space, min(space.dt, earlier.dt)) if earlier else space, at).answer


def _drawn_together(
    panel: Panel,
    priors: Priors,
    run: Run,
    earlier: Mapping[Any, Drawn],
    generator: np.random.Generator,
    pool: Pool,
    checkpoint: Checkpoint,
) -> dict[Any, Drawn]:
    """The chains of a pooled panel. They begin at the mode, where the step is settled too."""
    members, positions = panel.unknowns.members, panel.unknowns.positions
    unknowns = NormalScores(members, positions, priors=priors, powers=panel.prior_powers)
    problems = {label: each._replace(unknowns=unknowns) for label, each in panel.problems.items()}
    panel = replace(panel, problems=problems)
    modes = {label: each.found for label, each in earlier.items() if each.found}
    means = generator, pool, checkpoint
    found = PanelSearch(panel, run.particles, _POOLED_STARTS, *means, modes).run(intervals=False)
    run = run._replace(warmup=int(FOLLOWING_SHARE * run.warmup)) if earlier else run
    return run.of_panel(panel, priors, found, *means)


def _has_mixed(draws: int, points: Array) -> bool:
    """Whether an update's chains may end at (chains, draws so far, unknowns)."""
    is_long = points.shape[1] >= _UPDATE_SHARE * draws
    return is_long and not mixing_notes(pd.DataFrame(mixing_columns(np.moveaxis(points, -1, 0))))


def _most_central(drawn: Drawn) -> Array:
    """The point that is nearest the medians, in standard deviations."""
    points = drawn.end_to_end
    sd = points.std(axis=0)
    offsets = (points - np.median(points, axis=0)) / np.where(sd > 0, sd, 1)
    return points[(offsets**2).sum(axis=1).argmin()]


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
