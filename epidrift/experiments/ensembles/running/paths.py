"""Solving a model and keeping its paths, with all that is needed to carry them on."""

import contextlib
import functools
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from epidrift.engine.noise import Noise
from epidrift.engine.parallel import map_in_order
from epidrift.engine.run import Excursions, Run
from epidrift.errors import listing, percent
from epidrift.experiments.diagnostics import DiagnosticCounts, Diagnostics, Usual
from epidrift.experiments.ensembles.following.clocks import CLOCK_ROWS, FIRINGS, Clocks, event_keys
from epidrift.experiments.ensembles.following.outputs import ode_with_outputs, output_values
from epidrift.experiments.ensembles.following.replay import Replay, Segment
from epidrift.experiments.ensembles.run_settings import Settings
from epidrift.experiments.ensembles.running.review import review
from epidrift.experiments.ensembles.running.setup import Setup
from epidrift.experiments.ensembles.running.unusual import checked_on_unusual_paths
from epidrift.experiments.settings import Schedule, require_memory
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.logarithms import SMALLEST
from epidrift.models.model import Model
from epidrift.notes import Note, Wording, note
from epidrift.progress import progress
from epidrift.spelling import argument

_BLOCK_FLOATS = 2**20  # of one output at a time, which bounds the memory of its subexpressions


class Ending(NamedTuple):
    """The paths at the last saved time, from which a run can be resumed.

    Attributes:
        states: (states, paths), with any value below zero left as it is.
        lowest: (states, paths): the least value so far of each nonnegative state.
        clocks: What the events remember.
        steps: How many steps have used their noise.
        origin: The time from which the steps are counted.
    """

    states: Array
    lowest: Array
    clocks: Clocks
    steps: int
    origin: float


@dataclass(frozen=True, eq=False)
class Paths:
    """What an `Ensemble` holds, and a file stores.

    Attributes:
        t: The saved times.
        values: (paths, times, states).
        ode: Gives the solution without noise, as (times, states and then outputs). It is a
            function, since that is seldom wanted and may be dear.
        outputs: (paths, times) for each label.
        draws: (paths,) for each name that differs by path.
        ending: None for paths that cannot be resumed.
        replay: None for paths that cannot be solved again, as those of a file.
        shown: In a file, the columns of the answers that the run printed.
    """

    t: Array
    states: Sequence[str]
    values: Array
    diagnostics: Diagnostics
    settings: Settings
    ode: Callable[[], Array]
    outputs: Mapping[str, Array] = field(default_factory=dict)
    draws: Mapping[str, Array] = field(default_factory=dict)
    ending: Ending | None = None
    replay: Replay | None = None
    shown: Mapping[str, list[Any]] | None = None

    @property
    def labels(self) -> list[str]:
        return [*self.states, *self.outputs]

    @classmethod
    def of(
        cls, model: Model, t: Array, values: Array, diagnostics: Diagnostics, settings: Settings
    ) -> "Paths":
        """A model's paths with their outputs, from the engine's (times, states, paths)."""
        outputs = np.empty((len(t), len(model.outputs), values.shape[2]))
        width = max(1, _BLOCK_FLOATS // len(t))
        for first in range(0, values.shape[2], width):
            block = slice(first, first + width)
            per_path = {place: row[block] for place, row in model.sde.per_path.items()}
            outputs[..., block] = output_values(model.sde, t, values[..., block], per_path)
        undefined = (~np.isfinite(outputs) & np.isfinite(values[:, :1])).sum(axis=(0, 2))
        if counts := {k: n for k, n in zip(model.outputs, undefined.tolist(), strict=True) if n}:
            diagnostics = diagnostics.adding(outputs_undefined(counts))
        ode = functools.partial(ode_with_outputs, model, t)
        named = dict(zip(model.outputs, outputs.transpose(1, 2, 0), strict=True))
        return cls(t, model.states, values.transpose(2, 0, 1), diagnostics, settings, ode, named)


def require_room(setup: Setup, copies: int = 1) -> None:
    """Refuse a run if there is no memory for so many copies of the paths of its largest model."""
    model = max(setup.models, key=lambda each: len(each.states))
    times = len(setup.stepping.schedule(model).saved)
    require_memory(
        copies * times * (len(model.states) + len(model.outputs)) * setup.paths,
        f"Keeping {argument('paths', setup.paths, ',')} at {times:,} times",
        f"Use fewer paths or fewer times in {argument('save_at')}, or use summarize, which keeps "
        "no paths.",
    )


class _Solution(NamedTuple):
    """One model's run: its saved states as (times, states, paths), and what `Ending` needs."""

    model: Model
    noise: Noise
    plan: Schedule
    run: Run
    values: Array
    last_rows: Array
    lowest: Array
    tally: DiagnosticCounts


def solve_paths(
    setup: Setup,
    runs: Sequence[tuple[Model, Noise]],
    *,
    doubts: Sequence[Note] = (),
    note_low_counts: bool = True,
    earlier: Ending | None = None,
) -> list[Paths]:
    """Run the models of a checked set-up, each on its noise, keep their paths, and warn of doubts.

    `doubts` and `note_low_counts` are as for `review`. `earlier` is where resumed paths come from.
    """
    stepping, usual = setup.stepping, iter(setup.usual)
    found = [_solved(setup, *run, next(usual, None), earlier) for run in runs]
    for each in found:
        setup = checked_on_unusual_paths(setup, each.model, each.noise, each.tally)
    if setup.stepping is not stepping:
        found.clear()  # so that the paths are not held twice
        found += [_solved(setup, *run, None, earlier) for run in runs]
    return [_reviewed(setup, each, doubts, note_low_counts) for each in found]


def _solved(
    setup: Setup, model: Model, noise: Noise, usual: Usual | None, earlier: Ending | None
) -> _Solution:
    plan, size = setup.stepping.schedule(model), len(model.states)
    nonnegative = list(model.sde.equations.nonnegative)
    run = Run.of(model.sde, setup.solver, plan.grid, noise, plan.saved)
    values = np.empty((len(plan.saved), size, setup.paths))
    last_rows = np.empty((run.rows.size, setup.paths))
    lowest = np.full((size, setup.paths), np.inf) if earlier is None else earlier.lowest.copy()
    # Trial paths go on to the end, and say nothing of a run that stops at an earlier saved time.
    tally = DiagnosticCounts(model, usual if plan.saved[-1] == plan.grid.steps else None)
    for share, excursions in _fill(run, noise, setup, values, last_rows):
        lowest[nonnegative, share] = np.fmin(lowest[nonnegative, share], excursions.lowest)
        tally.add(excursions, lowest[nonnegative, share])
    return _Solution(model, noise, plan, run, values, last_rows, lowest, tally)


def _reviewed(
    setup: Setup, solution: _Solution, doubts: Sequence[Note], note_low_counts: bool
) -> Paths:
    model, noise, plan, run, values, last_rows, lowest, tally = solution
    equations = model.sde.equations
    notes = list(plan.notes)
    if model.sde.logs:
        doubts = [*doubts, *_too_small(model, values)]
    elif not model.sde.is_random:  # In an ODE, that is as a rule just the end of an outbreak.
        notes += _too_small(model, values)
    diagnostics = review([model], setup.check, tally, notes, doubts, note_low_counts)
    clocks = last_rows[run.rows.clocks].reshape(-1, CLOCK_ROWS, setup.paths)
    if equations.events:
        means, pulses = _firing_counts(model, clocks[:, FIRINGS])
        diagnostics = diagnostics.adding(events_fired(means), events=means, pulses=pulses)
    options = {"save_at": setup.stepping.save_at, "given_increments": noise.given is not None}
    if noise.channels:
        options["channels"] = noise.channels
    ending = Ending(
        states=last_rows[run.rows.states],
        lowest=lowest,
        clocks=dict(zip(event_keys(equations), clocks, strict=True)),
        steps=noise.spent + int(plan.saved[-1]),
        origin=plan.lattice.origin,
    )
    paths = Paths.of(model, plan.times, values, diagnostics, setup.settings(model, plan, **options))
    segment = Segment(model.sde, run.over(plan.grid, range(plan.grid.steps + 1)), plan.saved)
    return replace(paths, draws=setup.draws, ending=ending, replay=setup.replay(segment))


def _too_small(model: Model, values: Array) -> list[Note]:
    """A note on any of (times, states, paths) whose logarithm fell beyond the range of floats."""
    is_floored = (values == SMALLEST).any(axis=0)
    states = model.sde.equations.states.names_of(np.flatnonzero(is_floored.any(axis=1)))
    return [below_floats(states, float(is_floored.any(axis=0).mean()))] if states else []


def _fill(
    run: Run, noise: Noise, setup: Setup, values: Array, last_rows: Array
) -> Iterator[tuple[slice, Excursions]]:
    """Fill in `values` and `last_rows` share by share, and yield each share with its excursions."""
    shares = run.shares(setup.paths)

    def in_place(share: range) -> tuple[Array, Excursions, Array]:
        last = last_rows[:, share.start : share.stop]
        return *run.collect(share, values[:, :, share.start : share.stop], last), last

    if setup.executor is None:
        _ = run.integrator  # compiled once, before the threads start
        outcomes = map_in_order(in_place, shares, setup.workers)
    else:
        collect = functools.partial(_collect_apart, replace(run, noise=replace(noise, given=None)))
        tasks = [(share, noise.among(share)) for share in shares]
        outcomes = map_in_order(collect, tasks, setup.workers, setup.executor)
    with progress("simulate", setup.paths) as bar, contextlib.closing(outcomes):
        for share, (block, excursions, last) in zip(shares, outcomes, strict=True):
            columns = slice(share.start, share.stop)
            if setup.executor is not None:
                values[:, :, columns], last_rows[:, columns] = block, last
            yield columns, excursions
            bar.update(len(share))


def _collect_apart(run: Run, task: tuple[range, Noise]) -> tuple[Array, Excursions, Array]:
    """One share, in an executor. Its task brings only its own part of any given increments."""
    share, noise = task
    run = run if noise.given is None else replace(run, noise=noise)
    last_rows = np.empty((run.rows.size, len(share)))
    return *run.collect(share, ends=last_rows), last_rows


def _firing_counts(model: Model, firings: Array) -> tuple[dict[str, float], dict[str, int]]:
    """Two tallies of (events, paths).

    The first has how often the events of each name fire on an average path. The second has, for
    each state and output that timed events break off in mid-course, how often they do.
    """
    equations = model.sde.equations
    formulas = dict(zip(model.states, equations.x, strict=True)) | model.sde.outputs.by_label
    means, pulses = defaultdict[str, float](float), Counter[str]()
    for rule, counts in zip(equations.events, firings, strict=True):
        means[rule.name] += float(counts.mean())
        moving = {state for state, _ in rule.changes if equations.drift[state] != 0}
        for label, formula in formulas.items():
            if rule.kind == "at" and moving & equations.states_in([formula]):
                pulses[label] += int(counts.max())
    return dict(means), dict(pulses)


@note
def below_floats(states: Sequence[str], share: float) -> Wording:
    return (
        f"On {percent(share)} of paths {listing(states)} fell below {SMALLEST:.1e}, the least that "
        "a float holds, and is reported as that. Its logarithm there is too high."
    )


@note
def events_fired(means: Mapping[str, float]) -> Wording:
    counts = listing((f"{count:,.4g} of {name}" for name, count in means.items()), most=12)
    return f"Firings on an average path: {counts}."


@note
def outputs_undefined(counts: Mapping[str, int]) -> Wording:
    where = listing(f"{name} {count:,} times" for name, count in counts.items())
    return f"Outputs are NaN or infinite: {where}. Summaries leave NaN out."
