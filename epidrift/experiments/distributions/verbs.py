"""The verbs `distribution`, `stationary` and `first_passage`, and the choice of their method."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epidrift.adapters.solver import Solver
from epidrift.errors import EpidriftError, unknown, whole_number
from epidrift.experiments.distributions import fokker_planck, master, simulation
from epidrift.experiments.distributions.laws import (
    METHODS,
    Answer,
    Law,
    Method,
    PassageTime,
    UnfitError,
)
from epidrift.experiments.distributions.quantities import Quantity, deciding_states
from epidrift.experiments.distributions.questions import (
    EXTINCTION,
    AtTime,
    LongRun,
    Passage,
    Question,
)
from epidrift.experiments.distributions.results.passage import FirstPassage
from epidrift.experiments.distributions.results.states import StateDistribution
from epidrift.experiments.ensembles.statistics.path_answers import Barrier
from epidrift.experiments.ensembles.statistics.series import Selection
from epidrift.experiments.settings import choose_seed, path_count, time_asked
from epidrift.experiments.timing import timing_doubts, timing_notes
from epidrift.models.model import Model, require_model
from epidrift.notes import Wording, note
from epidrift.progress import announced
from epidrift.spelling import argument

_FEWEST_NODES = 40  # The rougher mesh has half as many.


@note
def simulated_instead(method: Method, reason: str) -> Wording:
    return f"The model was simulated. It does not fit {METHODS[method]}, since {reason}."


@note
def reached_at_the_start(name: str, value: float) -> Wording:
    return (
        f"{name} starts at {value:g}, which has reached the level already.",
        "For the end of an infection, name every state that carries it, as in ['E', 'I'].",
    )


@announced("distribution")
def distribution(
    model: Model,
    t: Any = None,
    *,
    states: Selection | None = None,
    method: Method | None = None,
    mesh: int | None = None,
    paths: int | None = None,
    seed: int | None = None,
    solver: str | Solver | None = None,
) -> StateDistribution:
    """The distribution of the states at one time, from the forward equation where that fits.

    Use it for probabilities without sampling error, down to 1e-12, or to check a simulation.

    Args:
        t: A time or a date. By default the model's horizon.
        states: Those to solve for, with all that they depend on. By default all but the counters.
        method: "master", "fokker-planck" or "simulation". By default a model of transitions gets
            the first and an SDE the second, and either gets the third where that does not fit.
        mesh: The nodes along each free state, for "fokker-planck". By default as many as needed.
        paths, seed, solver: For "simulation". By default 10,000 paths, or as few as 1,000 if they
            are slow. A model of transitions moves whole individuals.

    Example:
        >>> found = ed.distribution(ed.catalog["ou"], 1)
        >>> print(f"{found.mean['X']:.4f} {found.probability('X', below=0):.4f}")
        0.3679 0.1316
    """
    if isinstance(t, float) and t == math.inf:
        return stationary(
            model, states=states, method=method, mesh=mesh, paths=paths, seed=seed, solver=solver
        )
    when = time_asked(model, t)
    keywords = _Keywords.of(model, method, mesh, paths, seed, solver)
    return _distribution(functools.partial(AtTime, model, t=when), states, keywords, {"t": when})


@announced("stationary")
def stationary(
    model: Model,
    *,
    surviving: Selection | None = None,
    states: Selection | None = None,
    method: Method | None = None,
    mesh: int | None = None,
    paths: int | None = None,
    seed: int | None = None,
    solver: str | Solver | None = None,
) -> StateDistribution:
    """The distribution of the states in the long run, from the model's start.

    Use it for the stationary density above a threshold, or for the final size of an outbreak.

    The other keywords are those of `distribution`.

    Args:
        surviving: A state, or several to add up. The distribution is then the quasi-stationary
            one: that of the paths on which this has never been zero.

    Example:
        >>> print(f"{ed.stationary(ed.catalog['ou']).sd['X']:.4f}")  # σ / √(2θ)
        0.3536
    """
    keywords = _Keywords.of(model, method, mesh, paths, seed, solver)
    alive = None if surviving is None else Quantity(model, surviving)
    if alive and EXTINCTION.reached(np.array(alive.at_start)):
        raise EpidriftError(
            f"{argument('surviving', surviving)} starts at {alive.at_start:g}, so no path "
            "survives. Name every state that carries the infection, or start with some cases."
        )

    def question(followed: list[int]) -> LongRun:
        both = deciding_states(model, [*followed, *(alive.states if alive else ())])
        return LongRun(model, both, alive)

    return _distribution(question, states, keywords, {"surviving": surviving})


@announced("first_passage")
def first_passage(
    model: Model,
    state: Selection,
    *,
    above: float | None = None,
    below: float | None = None,
    method: Method | None = None,
    mesh: int | None = None,
    paths: int | None = None,
    seed: int | None = None,
    solver: str | Solver | None = None,
) -> FirstPassage:
    """When a state first reaches a level, from the backward equation where that fits.

    Use it for the time to extinction, with `below=0`, however long that is.

    The other keywords are those of `distribution`.

    Args:
        state: A state or an output, or several to add up.
        above, below: The level. Touching it counts.

    Example:
        >>> sis = ed.Model.from_transitions(
        ...     [("S", "I", lambda t, x, p: 1.5 * x.S * x.I / 1000),
        ...      ("I", "S", lambda t, x, p: x.I)],
        ...     initial={"S": 667, "I": 333})
        >>> print(f"{ed.first_passage(sis, 'I', below=0).mean:.4g}")
        1.021e+31
    """
    keywords = _Keywords.of(model, method, mesh, paths, seed, solver)
    quantity = Quantity(model, state)
    question = Passage(
        model, deciding_states(model, quantity.states), quantity, Barrier.of(below, above)
    )
    used, answer = keywords.answer(question)
    options = {"state": state, "above": above, "below": below} | keywords.options(used)
    return FirstPassage(question, used, answer, options)


def _distribution(
    ask: Callable[[list[int]], AtTime | LongRun],
    states: Selection | None,
    keywords: "_Keywords",
    options: dict[str, Any],
) -> StateDistribution:
    """The result of a question about some states, which can be asked again about others."""
    model = keywords.model
    question = ask(
        deciding_states(model, None if states is None else Quantity(model, states).states)
    )
    used, answer = keywords.answer(question)
    again = functools.partial(_distribution, ask, keywords=keywords, options=options)
    shown = options | {"states": states} | keywords.options(used)
    return StateDistribution(question, used, answer, shown, again)


@dataclass(frozen=True)
class _Keywords:
    """The checked keywords that say how to answer. `method` is None if that is left to us."""

    model: Model
    method: Method | None
    mesh: int | None
    sampler: simulation.Sampler

    @classmethod
    def of(
        cls, model: Model, method: Any, mesh: Any, paths: Any, seed: Any, solver: Any
    ) -> "_Keywords":
        require_model(model)
        if method is not None and method not in list(METHODS):
            raise unknown("method", method, METHODS)
        for name, value, its_method in (
            ("mesh", mesh, "fokker-planck"),
            ("solver", solver, "simulation"),
        ):
            if value is not None and (method := method or its_method) != its_method:
                raise EpidriftError(
                    f"{argument(name, value)} is for {argument('method', its_method)}, and not "
                    f"for {method!r}. Leave out one of them."
                )
        nodes = None if mesh is None else whole_number("mesh", mesh, least=_FEWEST_NODES)
        count = None if paths is None else path_count(model, paths)
        return cls(model, method, nodes, simulation.Sampler(count, choose_seed(seed), solver))

    def options(self, used: Method) -> dict[str, Any]:
        """The keywords that repeat the work."""
        if used != "simulation":
            return {"method": used, "mesh": self.mesh}
        solver = getattr(self.sampler.solver, "name", self.sampler.solver)
        return {
            "method": used,
            "paths": self.sampler.paths,
            "seed": self.sampler.seed,
            "solver": solver,
        }

    def answer(self, question: Question) -> tuple[Method, Answer[Any]]:
        """The method that was used, and its answer."""
        model = self.model
        method = self.method or ("master" if model.sde.equations.transitions else "fokker-planck")
        if found := _from_the_start(question):
            return method, found
        if method == "simulation":
            return method, simulation.solve(question, self.sampler)
        try:
            if method == "master":
                found = master.solve(question)
            else:
                found = fokker_planck.solve(question, self.mesh)
        except UnfitError as reason:
            if self.method:
                raise EpidriftError(
                    f"The model {model.name!r} does not fit {METHODS[method]}, since "
                    f"{reason}. Use {argument('method', 'simulation')}."
                ) from None
            found = simulation.solve(question, self.sampler)
            notes = [simulated_instead(method, str(reason)), *found.notes]
            return "simulation", replace(found, notes=notes)
        end = question.t if isinstance(question, AtTime) else model.t_end
        notes, doubts = timing_notes(model, end), timing_doubts(model, end)
        return method, replace(found, notes=[*found.notes, *notes], doubts=[*found.doubts, *doubts])


def _from_the_start(question: Question) -> Answer[Any] | None:
    """The answer, if it needs no time to pass."""
    sde = question.model.sde
    if isinstance(question, AtTime) and question.t == sde.t_start:
        return Answer(Law(sde.t_start, sde.start[:, None], np.ones(1)))
    if isinstance(question, Passage):
        name, value = question.quantity.name, question.quantity.at_start
        if question.level.reached(np.array(value)):
            at_once = PassageTime(1.0, 0.0, 0.0, np.ones_like)
            return Answer(at_once, doubts=[reached_at_the_start(name, value)])
    return None
