"""Solving a model and keeping its paths, with all that is needed to carry them on."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from epidrift.engine.noise import Noise
from epidrift.engine.parallel import map_in_order
from epidrift.engine.run import Excursions, Run
from epidrift.errors import listing
from epidrift.experiments.accuracy.stepping import StepCheck
from epidrift.experiments.diagnostics import DiagnosticCounts
from epidrift.experiments.draws import replaced
from epidrift.experiments.dynamics.ode import ode_solution
from epidrift.experiments.ensembles.running.outputs import output_values, with_outputs
from epidrift.experiments.ensembles.running.review import reviewed
from epidrift.experiments.ensembles.running.substeps import misread_outputs
from epidrift.experiments.ensembles.statistics.series import run_settings
from epidrift.experiments.settings import DEFAULT_ERROR, Schedule, require_memory
from epidrift.models.expressions.layout import Array
from epidrift.models.formulas.equations import Equations
from epidrift.models.model import Model
from epidrift.models.printing.description import event_text
from epidrift.models.printing.formulas import as_key
from epidrift.progress import progress

_OUTPUT_FLOATS = 2**20


class Ending(NamedTuple):
    """The paths at the last saved time.

    Attributes:
        states, lowest: Each state as it is, and its least value so far, as (states, paths).
        clocks: What each event remembers, as (2, paths), under its key from `event_keys`.
        steps: How many have had their noise.
        origin: The time from which the steps are counted.
    """

    states: Array
    lowest: Array
    clocks: Mapping[str, Array]
    steps: int
    origin: float


@dataclass(frozen=True, eq=False)
class Paths:
    """What an ensemble holds. `values` is (paths, times, states), and an output (paths, times).

    `quiet` gives the solution without noise as (times, states and then outputs).
    """

    t: Array
    states: Sequence[str]
    values: Array
    diagnostics: Mapping[str, Any]
    settings: Mapping[str, Any]
    quiet: Callable[[], Array]
    outputs: Mapping[str, Array] = field(default_factory=dict)
    draws: Mapping[str, Array] = field(default_factory=dict)
    ending: Ending | None = None

    @classmethod
    def of(cls, model: Model, t: Array, values: Array, diagnostics: Any, settings: Any) -> "Paths":
        """From the states as (times, states, paths)."""
        outputs = np.empty((len(t), len(model.outputs), values.shape[2]))
        width = max(1, _OUTPUT_FLOATS // len(t))
        for first in range(0, values.shape[2], width):
            lanes = slice(first, first + width)
            own = {place: row[lanes] for place, row in model.sde.per_path.items()}
            outputs[..., lanes] = output_values(model.sde, t, values[..., lanes], own)
        undefined = (~np.isfinite(outputs) & np.isfinite(values[:, :1])).sum(axis=(0, 2))
        if counts := [
            f"{name} {n:,} times" for name, n in zip(model.outputs, undefined, strict=True) if n
        ]:
            note = f"Outputs are NaN or infinite: {listing(counts)}. Summaries leave NaN out."
            diagnostics = diagnostics | {"notes": [*diagnostics["notes"], note]}
        if misread := misread_outputs(model.sde, t, values, settings.get("error") or DEFAULT_ERROR):
            diagnostics = diagnostics | {"misread": misread}
        quiet = functools.partial(quiet_solution, model, t)
        named = dict(zip(model.outputs, outputs.transpose(1, 2, 0), strict=True))
        return cls(t, model.states, values.transpose(2, 0, 1), diagnostics, settings, quiet, named)

    def drawn(self, columns: Mapping[str, Array], model: Model) -> "Paths":
        """`model` is the one that the draws were given to."""
        if not columns:
            return self
        recorded = {"draws": list(columns), "replaced_by_draws": replaced(model, columns)}
        return replace(self, draws=columns, settings={**self.settings, **recorded})


def quiet_solution(model: Model, t: Array, clocks: Array | None = None) -> Array:
    return with_outputs(model.sde, t, ode_solution(model, t, clocks=clocks))


def require_room(model: Model, plan: Schedule, paths: int, runs: int = 1) -> None:
    require_memory(
        runs * len(plan.saved) * (len(model.states) + len(model.outputs)) * paths,
        f"Keeping paths={paths:,} at {len(plan.saved):,} times",
        "Use fewer paths or fewer times in save_at, or use summarize, which keeps no paths.",
    )


def solve(
    model: Model,
    check: StepCheck,
    noise: Noise,
    paths: int,
    *,
    workers: int | None = None,
    executor: Any = None,
    doubts: Sequence[str] = (),
    of_handfuls: bool = True,
    earlier: Ending | None = None,
) -> Paths:
    """`earlier` is where the paths come from, if they are carried on."""
    plan, size = check.stepping.schedule(model), len(model.states)
    run = Run.of(model.sde, check.stepping.solver, plan.grid, noise, plan.saved)
    values, ends = np.empty((len(plan.saved), size, paths)), np.empty((run.rows.size, paths))
    lowest = np.full((size, paths), np.inf) if earlier is None else earlier.lowest.copy()
    tally, guarded = DiagnosticCounts(model), list(model.sde.equations.nonnegative)
    for lanes, excursions in _filled(run, noise, values, ends, workers, executor):
        lowest[guarded, lanes] = np.fmin(lowest[guarded, lanes], excursions.lowest)
        tally.add(excursions._replace(lowest=lowest[guarded, lanes]))

    rules, clocks = model.sde.equations.events, ends[run.rows.clocks].reshape(-1, 2, paths)
    diagnostics = reviewed([model], check, tally, plan.notes, doubts, of_handfuls)
    if rules:
        fired = dict.fromkeys((rule.name for rule in rules), 0.0)
        for rule, clock in zip(rules, clocks, strict=True):
            fired[rule.name] += float(clock[1].mean())
        diagnostics["events"] = fired
        counts = listing((f"{count:,.4g} of {name}" for name, count in fired.items()), 12)
        diagnostics["notes"].append(f"Firings on an average path: {counts}.")
        diagnostics["pulses"] = _pulses(model, clocks)
    settings = run_settings(
        model,
        **check.settings(plan),
        paths=paths,
        seed=noise.seed,
        save_at=check.stepping.save_at,
        given_increments=noise.given is not None,
        **({"channels": noise.channels} if noise.channels else {}),
    )
    named = dict(zip(event_keys(model.sde.equations), clocks, strict=True))
    ending = Ending(
        ends[:size], lowest, named, noise.spent + int(plan.saved[-1]), plan.lattice.origin
    )
    return replace(Paths.of(model, plan.times, values, diagnostics, settings), ending=ending)


def _pulses(model: Model, clocks: Array) -> dict[str, int]:
    """For each state and output that timed events break off in mid-course, how often they do."""
    equations, found = model.sde.equations, Counter[str]()
    series = dict(zip(model.states, equations.x, strict=True)) | model.sde.outputs.by_label
    for rule, clock in zip(equations.events, clocks, strict=True):
        moving = {
            state for state, _ in rule.changes if rule.kind == "at" and equations.drift[state] != 0
        }
        broken = (
            label for label, formula in series.items() if moving & equations.states_in([formula])
        )
        found.update(dict.fromkeys(broken, int(clock[1].max())))
    return dict(found)


def _filled(
    run: Run, noise: Noise, values: Array, ends: Array, workers: int | None, executor: Any
) -> Iterator[tuple[slice, Excursions]]:
    """Fills in the saved values and the ends, share by share of the paths."""
    tasks = run.shares(values.shape[2])

    def in_place(share: range) -> tuple[Array, Excursions, Array]:
        own = ends[:, share.start : share.stop]
        return *run.collect(share, values[:, :, share.start : share.stop], own), own

    if executor is None:
        _ = run.integrator  # compiled once, before the threads start
        outcomes = map_in_order(in_place, tasks, workers)
    else:
        task = functools.partial(_collect, replace(run, noise=replace(noise, given=None)))
        outcomes = map_in_order(task, [(s, noise.among(s)) for s in tasks], workers, executor)
    with progress("simulate", values.shape[2]) as bar, contextlib.closing(outcomes):
        for share, (block, excursions, last) in zip(tasks, outcomes, strict=True):
            lanes = slice(share.start, share.stop)
            if executor is not None:
                values[:, :, lanes], ends[:, lanes] = block, last
            yield lanes, excursions
            bar.update(len(share))


def _collect(run: Run, task: tuple[range, Noise]) -> tuple[Array, Excursions, Array]:
    """Each task brings its own share of any given increments."""
    (share, noise), ends = task, np.empty((run.rows.size, len(task[0])))
    own = run if noise.given is None else replace(run, noise=noise)
    return *own.collect(share, ends=ends), ends


def event_keys(equations: Equations) -> list[str]:
    """A random event goes by its place in the noise.

    Any other has three lines: its kind and states, its cause, and its effect.
    """
    keys: list[str] = []
    for rule, (channel, _) in zip(equations.events, equations.event_channels, strict=True):
        if rule.kind == "rate":
            key = f"rate {channel}"
        else:
            states = sorted(equations.states.labels[state] for state, _ in rule.changes)
            key = f"{rule.kind} {states}\n" + event_text(equations, rule, as_key).replace(
                ": ", "\n", 1
            )
        while key in keys:
            key += "′"
        keys.append(key)
    return keys
