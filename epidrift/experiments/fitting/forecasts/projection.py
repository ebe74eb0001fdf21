"""Scenarios from a fit: paired paths that start from the smoothed states, each with its own draw.

After the start the paths have fresh noise, and know nothing more of the data.
"""

import copy
import math
import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from epidrift.engine.parallel import Pool
from epidrift.errors import EpidriftError, listing, positive_number, warn
from epidrift.experiments.draws import parameter_values
from epidrift.experiments.ensembles.following.clocks import carried_over, event_keys
from epidrift.experiments.ensembles.running.paths import Paths
from epidrift.experiments.ensembles.running.setup import set_up
from epidrift.experiments.fitting.filtering.particle_filter import ParticleFilter, map_seeded
from epidrift.experiments.fitting.forecasts.blocks import BLOCKS, describe_blocks
from epidrift.experiments.fitting.forecasts.forecast import paths_per_block
from epidrift.experiments.fitting.forecasts.interventions import (
    Intervention,
    Scenario,
    differences,
    intervention,
)
from epidrift.experiments.fitting.forecasts.uncertainty import DRAWS_PER_BLOCK, FittedModel
from epidrift.experiments.fitting.importance import effective_sample_size
from epidrift.experiments.fitting.observations.observed_data import ObservedData
from epidrift.experiments.fitting.panel import naming
from epidrift.experiments.fitting.problem import FittingProblem
from epidrift.experiments.provenance import keywords_text
from epidrift.experiments.scenarios.experiment import paired_runs
from epidrift.experiments.scenarios.result import Scenarios
from epidrift.experiments.statistics import QUANTILES
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.own_times import with_own_times
from epidrift.models.formulas.rules import SAME_TIME
from epidrift.models.model import Model, revised
from epidrift.models.sde import Draws, by_path
from epidrift.models.structure.timing import timing
from epidrift.notes import Note, Wording, note, worded
from epidrift.progress import announced, gathered
from epidrift.reports.page import Page

_STREAM = 3  # A second word in the seed keeps the starts apart from a fit's or a forecast's noise.
_MOST_DRAWS_PER_BLOCK = 4 * DRAWS_PER_BLOCK
_FEWEST_STARTS = 50  # distinct ones. It is a rule of thumb.
_INSTANT = 1e-7  # of the time between rows: too short to matter, and long enough to be a step


@note
def scenario_changes(name: str, changes: list[str]) -> Wording:
    has = listing(changes, 12) or "the fitted model"
    return f"From its start on, the scenario {name!r} has {has}."


@note
def scenarios_alike(name: str, baseline: str) -> Wording:
    return (
        f"The scenario {name!r} is the same as {baseline!r}. In a model, an estimated parameter "
        "that has its declared value follows the fit, and initial values are not used.",
        "To set a parameter, give a dict of values.",
    )


@note
def past_differs(name: str, when: str, start: str) -> Wording:
    return (
        f"The scenario {name!r} differs from the fit in an event or a switch at {when}, but its "
        f"paths have the fitted past up to {start}.",
        "To change that past, give an earlier start.",
    )


@note
def started_from_data(when: str, distinct: float) -> Wording:
    return (
        f"The paths start at {when}, from about {distinct:,.0f} distinct draws of the states and "
        "the parameters that all the data imply. The errors of the differences allow for what "
        "paths share, and those within one run do not."
    )


@note
def few_starts(distinct: float) -> Wording:
    return (
        f"The paths rest on only about {distinct:.0f} distinct starts, so their spread is rough.",
        "Use more paths, or fit with more particles.",
    )


class FittedScenarios(Scenarios):
    """Scenarios whose paths come in independent blocks, as a forecast's do."""

    _call: str
    _has_doubts: bool

    @property
    def notes(self) -> tuple[str, ...]:
        """What each scenario changes, where the paths start, and any reasons for doubt."""
        return tuple(worded(self._notes))

    def _described(self, differences: Array) -> dict[str, Array]:
        """An error is the larger of two: as if the paths were independent, and by the blocks."""
        plain = super()._described(differences)
        blocks = describe_blocks(differences.reshape(len(differences), BLOCKS, -1), QUANTILES)
        return plain | {k: np.fmax(plain[k], blocks[k]) for k in plain if k.endswith("_se")}

    def _page(self) -> Page:
        page = super()._page()
        *sections, closing = page.sections
        sections.append(replace(closing, code=self._call))
        return replace(page, sections=sections, tone="unsure" if self._has_doubts else page.tone)


@announced("scenarios")
def projection(
    problem: FittingProblem,
    fitted: FittedModel,
    at_estimates: Model,
    scenarios: Mapping[str, Scenario],
    last_rows: tuple[float, float],
    options: Mapping[str, Any],
    fit_call: str,
    fit_notes: Sequence[Note],
) -> FittedScenarios:
    """The work of `Inference.scenarios`, which passes on its keywords, its call and its notes.

    `last_rows` are the times of the last fitted row, and of the last of all, in any series.
    """
    is_named = isinstance(scenarios, Mapping) and all(isinstance(name, str) for name in scenarios)
    if not (is_named and len(scenarios) > 1):
        raise EpidriftError(
            "scenarios must have two names or more, as in {'as is': {}, 'masks': {'beta': 0.3}}, "
            f"not {reprlib.repr(scenarios)}."
        )
    run, space = dict(options), fitted.state_space
    start, t_end = _span(space.data, last_rows, run.pop("start"), run.pop("horizon"))
    generator = np.random.default_rng([run["seed"], _STREAM])
    pool, per_block = Pool(run["workers"], run["executor"]), paths_per_block(run.pop("paths"))
    states, values = _smoothed(
        problem, fitted.piloted(generator, pool), start, per_block, generator, pool
    )
    dated = copy.copy(at_estimates)
    vars(dated).update(
        calendar=space.data.calendar if space.data.calendar.origin else dated.calendar
    )
    as_fitted = Intervention(dated, dict(zip(space.unknown_parameters, values, strict=True)))

    found, changes, doubts, label = {}, {}, [], space.data.calendar.label
    for name, scenario in scenarios.items():
        with naming(f"the scenario {name!r}"):
            own = intervention(scenario, as_fitted, problem)
            changes[name] = differences(own, as_fitted)
            found[name] = _from(own, as_fitted, states, start)
            if (times := _other_past(own.model, dated, start)).size:
                doubts.append(past_differs(name, label(times[0]), label(start)))
    if space.is_dt_given or problem.options["solver"]:
        run["solver"] = run["solver"] or space.solver
    if run["dt"] is None and space.is_dt_given:
        run["dt"] = space.dt
    run["solver"] = run["solver"] or "auto"
    setup = set_up(list(found.values()), t_end=t_end, paths=states.shape[1], **run)
    result = FittedScenarios(
        *paired_runs(list(found), setup, lambda paths, k: _drawn(paths, found[k]))
    )

    _, copies = np.unique(np.vstack([states, values]), axis=1, return_counts=True)
    distinct, (baseline, *others) = effective_sample_size(copies), changes
    alike = [name for name in others if not changes[name] and not changes[baseline]]
    doubts += [scenarios_alike(name, baseline) for name in alike]
    if 1 < distinct < min(_FEWEST_STARTS, states.shape[1] / 4):
        doubts.append(few_starts(distinct))
    if doubts:
        warn(*doubts)
    result._notes += [
        *(scenario_changes(*each) for each in changes.items()),
        started_from_data(label(start), distinct),
        *doubts,
        *fit_notes,
    ]
    shown = {key: options[key] for key in ("horizon", "start", "paths", "seed", "dt", "save_at")}
    result._call = f"{fit_call}.scenarios(scenarios, {keywords_text(shown)})"
    result._has_doubts = bool(doubts or fit_notes)
    return result


def _span(
    data: ObservedData, last_rows: tuple[float, float], start: Any, horizon: float | None
) -> tuple[float, float]:
    """The arguments of these names as the first time and the last."""
    last_fitted, last = last_rows
    first = float(last_fitted if start is None else data.time("start", start))
    if first < data.t_start:
        raise EpidriftError(
            f"start={start!r} is before the model starts, at {data.calendar.label(data.t_start)}. "
            "Give a later one."
        )
    if horizon is None and last <= first:
        raise EpidriftError("horizon is missing. Give a span of time, as in horizon=56.")
    return first, last if horizon is None else first + positive_number("horizon", horizon)


def _smoothed(
    problem: FittingProblem,
    fitted: FittedModel,
    start: float,
    paths: int,
    generator: np.random.Generator,
    pool: Pool,
) -> tuple[Array, Array]:
    """The states at some time given all the data, and their parameters, for blocks of `paths`.

    They are from just before any event that is due then, which is each scenario's own to fire.
    """
    data, sde = fitted.state_space.data, problem.model.sde
    instant = _INSTANT * data.spacing + 100 * SAME_TIME * abs(start)
    if start - instant > data.t_start:
        start -= instant if sde.equations.events else 0
    elif any(rule.times(sde.values, start, start + instant).size for rule in sde.equations.events):
        raise EpidriftError(
            "start is the model's own, and an event is due then. No state is hidden there, so use "
            "ed.scenarios with draws=fit.draws."
        )
    row = int(data.times.searchsorted(start - instant / 2))
    if row == len(data) or data.times[row] > start + instant / 2:
        data = data.with_blank_rows(np.array([start]))
    space = replace(fitted.state_space, data=data)
    fitted = fitted._replace(state_space=space)
    draws = min(max(paths, DRAWS_PER_BLOCK), _MOST_DRAWS_PER_BLOCK)
    draws = draws if space.unknowns else DRAWS_PER_BLOCK // 4

    def traced(batch: ParticleFilter) -> tuple[Array, Array, Array]:
        states = batch.run_tracing(len(data), [row], lambda _: batch.x[space.state_rows])
        kept = batch.subsample(
            min(batch.particles, math.ceil(4 * paths / draws)), batch.generators[0]
        )
        return batch.log_likelihoods, states[:, kept], batch.x[space.parameter_rows, kept]

    def block(number: int, own: np.random.Generator) -> list[Array]:
        return fitted.weighed_paths(traced, number, draws, paths, own)[0]

    blocks = gathered(
        "finding the states", BLOCKS, map_seeded(block, range(BLOCKS), generator, pool)
    )
    states, values = map(np.hstack, zip(*blocks, strict=True))
    return states, values


def _from(found: Intervention, fitted: Intervention, states: Array, start: float) -> Model:
    """A scenario's model, whose paths begin at some time with some states of the fitted model."""
    (model, per_path), paths = found, states.shape[1]
    starts = model.sde.starts_for(per_path, paths)
    starts[[model.states.index(label) for label in fitted.model.states]] = states
    typical = np.nanmedian(starts, axis=1)
    nonnegative = list(model.sde.equations.nonnegative)
    typical[nonnegative] = typical[nonnegative].clip(0)

    # A condition that held under the fitted model has been dealt with. Any other is yet to fire.
    before, clocks = replace(fitted.model.sde, t_start=start), {}
    for key, rule in zip(event_keys(before.equations), before.equations.events, strict=True):
        if rule.kind == "when":
            (held,) = by_path(before, [rule.trigger], states, fitted.per_path)
            clocks[key] = np.array([held, np.zeros(paths)])
    equations = with_own_times(model.sde.equations, per_path, start)
    draws = Draws(starts, per_path, carried_over(clocks, event_keys(equations), paths))
    changes: dict[str, Any] = {
        "t_start": start,
        "start": typical,
        "start_formulas": {},
        "exact": None,
    }
    later = revised(model, replace(model.sde, equations=equations, draws=draws, **changes))
    vars(later).update(calendar=fitted.model.calendar)
    return later


def _other_past(model: Model, fitted: Model, start: float) -> Array:
    """The times before the start at which just one of two models has an event or a switch."""
    if start <= fitted.t_start:
        return np.empty(0)
    own, usual = (
        timing(each.sde.equations, each.sde.values, start, (), fitted.t_start).jumps
        for each in (model, fitted)
    )
    times = np.setxor1d(own, usual)
    return times[times < start - _INSTANT * (start - fitted.t_start)]


def _drawn(paths: Paths, model: Model) -> Paths:
    """The paths with the record of their own parameters, as `draws=` would have left it."""
    label = model.sde.equations.parameters.label
    draws = {label(place): row for place, row in model.sde.per_path.items()}
    record = {"draws": list(draws), "replaced_by_draws": parameter_values(model, draws)}
    return replace(paths, draws=draws, settings={**paths.settings, **record})
