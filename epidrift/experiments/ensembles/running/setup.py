"""Setting up a run: the one road from a verb's keywords to a solver, a step and a noise.

setup = set_up([model], ...)  # checks the arguments, and costs little
...                           # the verb refuses what would not fit in memory
setup = setup.checked()       # runs trial paths, and may change the step, the solver and the logs
"""

import copy
import functools
import pickle
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, TypeVar

from epidrift.adapters import registry
from epidrift.adapters.solver import Solver
from epidrift.engine.noise import Noise
from epidrift.engine.parallel import Pool
from epidrift.engine.run import noise_for
from epidrift.experiments.accuracy.checking import check_step
from epidrift.experiments.accuracy.pilot import fingerprint
from epidrift.experiments.accuracy.remedies import Check, check_with_remedies
from epidrift.experiments.accuracy.step_notes import DtAdvice
from epidrift.experiments.accuracy.stepping import StepCheck, Stepping, default_saves
from epidrift.experiments.accuracy.switches import capacity_doubts, conversion_doubts
from epidrift.experiments.diagnostics import Usual
from epidrift.experiments.draws import parameter_values, representative, with_draws
from epidrift.experiments.ensembles.following.replay import Replay, Segment
from epidrift.experiments.ensembles.run_settings import settings_of
from epidrift.experiments.individuals import admit
from epidrift.experiments.settings import (
    Schedule,
    accepted_error,
    choose_seed,
    horizon,
    path_count,
    saves_asked,
)
from epidrift.models.calendar import has_dates
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model

Found = TypeVar("Found")
_MOST_REMEMBERED = 256
_remembered: dict[Hashable, Any] = {}


@dataclass(frozen=True, eq=False)
class Setup:
    """A run of one model, or of several that share their solver, step, seed and number of paths.

    Attributes:
        models: Each with any draws in it.
        check: The stepping and the accepted error. Once `checked`, also its bias and notes.
        draws: The columns of values that differ by path.
        replaced_by_draws: The values that the drawn parameters had in the models as declared.
        automatic: Whether the solver was left to us, so that the check may change it.
        is_chosen: Whether the step was left to us.
        usual: Once `checked`, what each tried model's trial paths were like, if it has any.
        force: Whether to run exact jumps however many they are.
    """

    models: Sequence[Model]
    check: StepCheck
    paths: int
    seed: int
    _: KW_ONLY
    draws: Mapping[str, Array] = field(default_factory=dict)
    replaced_by_draws: Mapping[str, list[float]] = field(default_factory=dict)
    automatic: bool = False
    is_chosen: bool = False
    usual: Sequence[Usual] = ()
    force: bool = False
    workers: int | None = None
    executor: Any = None

    @property
    def stepping(self) -> Stepping:
        return self.check.stepping

    @property
    def solver(self) -> Solver:
        return self.stepping.solver

    def with_stepping(self, stepping: Stepping) -> "Setup":
        """The same run with another stepping, which is yet to be checked."""
        return replace(
            self, check=StepCheck(stepping, error=self.check.error), is_chosen=stepping.dt is None
        )

    def checked(
        self, *, trial_models: Sequence[Model] = (), dt_advice: DtAdvice = "optional"
    ) -> "Setup":
        """The run with its step chosen or checked, after refusing what its solver cannot count.

        `trial_models` stand for the models, if those are too many to try. `dt_advice` is as for
        `check_step`.
        """
        admit(self.models, self.solver, self.stepping.t_end, self.paths, self.force)
        tried = trial_models or self.models
        key = self.key(tried), dt_advice
        check, logs, usual = remembered(key, lambda: self._tried(tried, dt_advice))
        models = [model.in_logs(logs) for model in self.models] if logs else self.models
        return replace(self, models=models, check=check, usual=usual)

    def _tried(
        self, models: Sequence[Model], dt_advice: DtAdvice
    ) -> tuple[StepCheck, Sequence[str], list[Usual]]:
        """What trial runs find: the check, the states to put in logs, and each model's `usual`."""
        error, pool = self.check.error, Pool(self.workers, self.executor)
        check_of: Check = functools.partial(
            check_step,
            error=error,
            automatic=self.automatic,
            dt_advice=dt_advice,
            workers=self.workers,
            executor=self.executor,
        )
        if self.automatic and error:
            check, logs = check_with_remedies(models, self.stepping, error, check_of)
        else:
            check, logs = check_of(models, self.stepping), ()
        stepping, usual = check.stepping, []
        doubts = conversion_doubts(models, stepping.solver, stepping.t_end, self.force)
        doubts += check.doubts
        if error and check.bias and not stepping.solver.whole:
            doubts += capacity_doubts(models, stepping, error)
        if error and check.bias and not stepping.solver.adaptive and models[0].sde.is_random:
            drawn = (representative(model.in_logs(logs) if logs else model) for model in models)
            usual = [stepping.trial(model, pool).usual(error) for model in drawn]
        return replace(check, doubts=tuple(doubts)), logs, usual

    def key(self, models: Sequence[Model]) -> Hashable:
        """All that the trial runs of some models depend on."""
        stepping = self.stepping
        sdes = [tuple(fingerprint(m.sde) for m in each) for each in (models, stepping.beside)]
        times = stepping.t_start, stepping.t_end, stepping.dt, stepping.origin, stepping.lands
        saves = pickle.dumps(stepping.save_at), stepping.default_saves
        choices = self.check.error, self.automatic, self.is_chosen, self.force
        return stepping.solver, *sdes, times, saves, choices

    def segment(self, model: Model, noise: Noise | None = None) -> Segment:
        """One of the models' runs, by default on the seed's own noise."""
        plan = self.stepping.schedule(model)
        return Segment.of(model.sde, self.solver, plan.grid, noise or self.noise(model), plan.saved)

    def replay(self, segment: Segment) -> Replay:
        """What a result keeps to solve its paths again. By then an executor may be gone."""
        return Replay.of(segment, self.paths, self.is_chosen, Pool(self.workers))

    def noise(self, model: Model) -> Noise:
        """A model's Brownian motion from the seed, with Lévy areas if the solver needs them."""
        return noise_for(model, self.seed, "levy" in self.solver.areas)

    def settings(self, model: Model, plan: Schedule, **options: Any) -> dict[str, Any]:
        """What a result records of this run, with the `options` that only its verb has."""
        shared = {
            "t_end": self.stepping.t_end,
            "dt": plan.dt,
            "solver": self.solver.name,
            "error": self.check.error,
            "paths": self.paths,
            "seed": self.seed,
        }
        if model.sde.logs and not self.solver.whole:
            shared |= {"logs": model.sde.equations.states.names_of(model.sde.logs)}
        if self.draws:
            shared |= {"draws": list(self.draws), "replaced_by_draws": self.replaced_by_draws}
        return settings_of(model, **shared, **options)


def remembered(key: Hashable, find: Callable[[], Found]) -> Found:
    """What trial runs have found, from memory if they have run before."""
    if (found := _remembered.get(key)) is None:
        if len(_remembered) >= _MOST_REMEMBERED:
            _remembered.clear()
        found = _remembered[key] = find()
    return found


def set_up(
    models: Sequence[Model],
    *,
    t_end: Any,
    dt: float | None,
    paths: int | None,
    seed: int | None,
    solver: str | Solver,
    error: float | None,
    save_at: Any = None,
    draws: Any = None,
    workers: int | None = None,
    executor: Any = None,
    force: bool = False,
) -> Setup:
    """The run that the keywords of `simulate` ask for. The first model gives the defaults."""
    t_end = horizon(models[0], t_end)
    seed = choose_seed(seed)
    drawn_models = []
    replaced: dict[str, list[float]] = {}
    for model in models:
        drawn_model, columns, paths = with_draws(model, draws, paths)
        drawn_models.append(drawn_model)
        replaced |= parameter_values(model, columns)
    first, systems = drawn_models[0], [model.sde.equations for model in drawn_models]
    chosen = (
        registry.automatic_for_all(systems, bool(first.sde.draws)) if solver == "auto" else solver
    )
    records = [registry.require(chosen, each, force) for each in systems]  # It must take them all.
    stepping = Stepping(
        records[0],
        t_end,
        dt,
        copy.copy(saves_asked(first, save_at, has_dates(t_end))),  # The stepping is remembered.
        default_saves(first),
        t_start=first.t_start,
        beside=drawn_models if len(models) > 1 else (),
    )
    return Setup(
        drawn_models,
        StepCheck(stepping, error=accepted_error(error)),
        max(path_count(model, paths) for model in drawn_models),
        seed,
        draws=columns,
        replaced_by_draws=replaced,
        automatic=solver == "auto",
        is_chosen=dt is None,
        force=force,
        workers=workers,
        executor=executor,
    )
