"""A model: equations, with values for their parameters and their start.

Both constructors take the same three steps. A `Declaration` checks and lays out the numbers. The
user's functions are traced into `Equations`, which solvers use in their place. The two make the
`SDE` that every other layer reads. Each method that seems to change a model makes a new one.
"""

import copy
import datetime
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NoReturn, Self, TypeVar, cast

import numpy as np
from sympy import Expr

from epidrift.console import for_console
from epidrift.errors import EpidriftError, unknown
from epidrift.models.calendar import START, Calendar
from epidrift.models.correlation import correlation_factor
from epidrift.models.declaration import Declaration
from epidrift.models.events import Event, trace_events
from epidrift.models.expressions.layout import Array, Layout
from epidrift.models.formulas.equations import Calculus, Equations, NoiseClass
from epidrift.models.printing import description
from epidrift.models.sde import SDE
from epidrift.models.tracing.callables import trace
from epidrift.models.tracing.noise import trace_diffusion
from epidrift.models.tracing.shapes import changed, state_vector
from epidrift.models.transitions import Transition, diffusion_approximation, trace_transitions
from epidrift.progress import announced

Coefficient = Callable[[Any, Any, Any], Any]
"""A function of (t, x, p), in plain NumPy."""
AnyModel = TypeVar("AnyModel", bound="Model")


class Model:
    """dX = drift(t, X, p) dt + diffusion(t, X, p) dW, declared in plain NumPy. It is immutable.

    Use it when you have the equations of an SDE or an ODE. For a list of flows between
    compartments, use `Model.from_transitions`.

    Args:
        drift: Returns {state: rate of change}, a list or an array.
        diffusion: Returns {noise source: {state: coefficient}} or a states × sources matrix.
        initial: For each state a number, an array or a function of p. It fixes their order.
        parameters: A number or an array for each name.
        infected: Every state that carries infection, such as ["E", "I"]. Thresholds and sweeps
            use them all, and headlines and plots lead with the last.
        events: A list of `Event`, for sudden changes of the states.
        outputs: Functions of (t, x, p) by name, which results report beside the states.
        t_start, t_end: The time of the start, and the horizon that experiments use by default.
        origin: The date of t = 0. With it, results show dates, and a time may be given as one.
        calculus: "ito" or "stratonovich".
        nonnegative: True, or the states at whose positive part the coefficients are evaluated.
        correlation: Of the sources: one number, {(source, source): number} or a matrix.
        exact: The solution as exact(t, x0, p, W), where there is one. `convergence` uses it.
        name, time_unit, state_unit: For titles and axes.

    Example:
        >>> sis = ed.Model(
        ...     lambda t, x, p: {"I": p.beta * x.I * (1 - x.I) - p.gamma * x.I},
        ...     lambda t, x, p: {"W": {"I": p.sigma * x.I * (1 - x.I)}},
        ...     initial={"I": 0.01}, parameters={"beta": 0.5, "gamma": 0.2, "sigma": 0.1}, t_end=60)
        >>> sis
        <Model 'model': I; Itô, scalar noise>
    """

    name: str
    infected: tuple[str, ...] = ()
    t_end: float
    time_unit: str
    state_unit: str
    # These two are for epidrift's own layers, and not part of the public interface.
    sde: SDE
    calendar: Calendar

    @announced("declaring the model")
    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient | None = None,
        *,
        initial: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        infected: str | Iterable[str] | None = None,
        events: Sequence[Event] | None = None,
        outputs: Mapping[str, Coefficient] | None = None,
        t_start: Any = 0.0,
        t_end: Any = 10.0,
        origin: Any = None,
        calculus: str = "ito",
        nonnegative: bool | str | Iterable[str] = False,
        correlation: Any = None,
        exact: Callable[..., Any] | None = None,
        name: str = "model",
        time_unit: str = "",
        state_unit: str = "",
    ) -> None:
        declared = Declaration(initial, parameters, infected, t_start, t_end, origin, time_unit)
        states, arguments = declared.states, declared.arguments

        # The threshold reads the flows from the drift as written, so that is kept at any size.
        drift_as_written: dict[Expr, Expr] = {}
        arrange = functools.partial(state_vector, "drift", states)
        rates = trace("drift", drift, arguments, arrange, written=drift_as_written)
        sources, columns = trace_diffusion(diffusion, states, arguments, declared.written)
        equations = Equations(
            states=states,
            parameters=declared.parameters,
            sources=sources,
            drift=tuple(rates),
            columns=columns,
            factor=correlation_factor(correlation, sources),
            calculus=calculus_named(calculus),
            nonnegative=_places("nonnegative", nonnegative, states),
            events=trace_events(events, states, arguments, declared.calendar),
        )
        sde = declared.sde(equations, outputs, exact, drift_as_written)
        self._set_up(sde, declared, name, time_unit, state_unit)

    @classmethod
    @announced("declaring the model")
    def from_transitions(
        cls,
        transitions: Sequence[Transition | tuple[str | None, str | None, Coefficient]],
        *,
        initial: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        infected: str | Iterable[str] | None = None,
        events: Sequence[Event] | None = None,
        outputs: Mapping[str, Coefficient] | None = None,
        t_start: Any = 0.0,
        t_end: Any = 10.0,
        origin: Any = None,
        nonnegative: bool | str | Iterable[str] = True,
        name: str = "model",
        time_unit: str = "",
        state_unit: str = "individuals",
    ) -> Self:
        """A model from flows between compartments: each a `Transition`, or (from, to, rate).

        Use it when individuals move between compartments at rates. Their noise follows from the
        rates, and the model runs both as an SDE and on whole individuals.

        None stands for a birth or a death.

        Example:
            >>> sir = ed.Model.from_transitions(
            ...     [("S", "I", lambda t, x, p: p.beta * x.S * x.I / 1000),
            ...      ("I", "R", lambda t, x, p: p.gamma * x.I)],
            ...     initial={"S": 990, "I": 10, "R": 0}, parameters={"beta": 0.5, "gamma": 0.25})
            >>> sir.sources
            ('S→I', 'I→R')
        """
        declared = Declaration(initial, parameters, infected, t_start, t_end, origin, time_unit)
        states, arguments = declared.states, declared.arguments

        sources, jumps = trace_transitions(transitions, states, arguments, declared.written)
        drift, columns = diffusion_approximation(jumps, states.size)
        equations = Equations(
            states=states,
            parameters=declared.parameters,
            sources=sources,
            drift=drift,
            columns=columns,
            factor=(),
            calculus="ito",
            nonnegative=_places("nonnegative", nonnegative, states),
            transitions=jumps,
            events=trace_events(events, states, arguments, declared.calendar),
        )
        model = cls.__new__(cls)
        model._set_up(declared.sde(equations, outputs), declared, name, time_unit, state_unit)
        return model

    def _set_up(
        self, sde: SDE, declared: Declaration, name: str, time_unit: str, state_unit: str
    ) -> None:
        """Give a new model its attributes, past the `__setattr__` that refuses them."""
        vars(self).update(
            sde=sde,
            infected=declared.infected,
            t_end=declared.t_end,
            calendar=declared.calendar,
            name=str(name),
            time_unit=str(time_unit),
            state_unit=str(state_unit),
        )

    @property
    def calculus(self) -> Calculus:
        """The calculus in which the drift is shown: "ito" or "stratonovich"."""
        return self.sde.calculus

    @property
    def t_start(self) -> float:
        """The time at which the states have their initial values."""
        return self.sde.t_start

    @property
    def origin(self) -> datetime.datetime | None:
        """The date of t = 0, if one was given."""
        return self.calendar.origin

    @property
    def outputs(self) -> tuple[str, ...]:
        """A label for each component of the outputs."""
        return self.sde.outputs.layout.labels

    @property
    def exact(self) -> Callable[..., Any] | None:
        """The closed-form solution, if one was given."""
        return self.sde.exact

    @property
    def states(self) -> tuple[str, ...]:
        """A label for each component of the state, such as `S` or `S[0]`."""
        return self.sde.equations.states.labels

    @property
    def sources(self) -> tuple[str, ...]:
        """A label for each source of noise, such as `W` or `S→I`."""
        return self.sde.equations.sources.labels

    @property
    def initial(self) -> Mapping[str, Any]:
        """The start of each state, by name. `with_initial` gives a model with another."""
        return MappingProxyType(self.sde.equations.states.unpack(self.sde.start))

    @property
    def parameters(self) -> Mapping[str, Any]:
        """The value of each parameter, by name. `with_parameters` gives a model with others."""
        return MappingProxyType(self.sde.equations.parameters.unpack(self.sde.values))

    @property
    def noise_class(self) -> NoiseClass:
        """The narrowest class that the noise is in, which decides the solvers that can take it."""
        return self.sde.equations.noise_class

    def with_parameters(self, /, **values: Any) -> Self:
        """The model with other values, which its start follows. Nothing is compiled again.

        Use it to try other rates, or to make a scenario.

        Example:
            >>> ed.catalog["seir"].with_parameters(beta=0.35).parameters["beta"]
            0.35
        """
        flat = changed(self.sde.equations.parameters, self.sde.values, values)
        return revised(self, self.sde.with_values(flat))

    def with_initial(self, /, **values: Any) -> Self:
        """The model with another start, which no longer follows any parameters.

        Use it to change the first cases. Other states are not adjusted to keep the total.

        Example:
            >>> sir = ed.catalog["sir-demographic"]
            >>> dict(sir.with_initial(S=999, I=1).initial)
            {'S': 999.0, 'I': 1.0, 'R': 0.0}
        """
        states = self.sde.equations.states
        start = changed(states, self.sde.start, values)
        fixed = {int(i): start[i] for name in values for i in states.locate(name).flat}
        return revised(self, self.sde.with_values(self.sde.values, fixed))

    def to_ito(self) -> Self:
        """The same process, written in Itô's calculus.

        Use it to see the Itô drift of a Stratonovich model. Results do not change.

        Example:
            >>> ed.catalog["sir-stratonovich"].to_ito().calculus
            'ito'
        """
        return revised(self, replace(self.sde, calculus="ito"))

    def to_stratonovich(self) -> Self:
        """The same process, written in Stratonovich's calculus.

        Use it to see the Stratonovich drift of an Itô model. Results do not change.

        Example:
            >>> gbm = ed.catalog["gbm"].with_parameters(mu=1, sigma=1)
            >>> gbm.to_stratonovich().coefficients(x={"X": 1})[0].tolist()  # mu - sigma**2 / 2
            [0.5]
        """
        return revised(self, replace(self.sde, calculus="stratonovich"))

    def in_logs(self, states: str | Iterable[str] | None = None) -> Self:
        """The same process, which solvers step in the logarithm of each state that stays above 0.

        Use it when a state falls very low and may come back, as I does between two waves.

        Names, values, events and outputs are the usual ones. A state is left as it is if it starts
        at zero, or is not proved never to reach it. `describe` says which are in logs.

        Args:
            states: Only these, in addition to any that are in logs already.

        Example:
            >>> run = ed.simulate(ed.catalog["gbm"].in_logs(), dt=0.5, seed=1)
            >>> print(f"{run.diagnostics['step_error']:.3f}")  # In logs, its steps are exact.
            0.000
        """
        chosen = _places("states", True if states is None else states, self.sde.equations.states)
        return revised(self, replace(self.sde, logs=tuple(sorted({*self.sde.logs, *chosen}))))

    def interpreted_as(self, calculus: str) -> Self:
        """The same formulas read in a calculus. As a rule that is another process.

        Use it to learn whether a conclusion depends on choosing Itô or Stratonovich.

        Example:
            >>> model = ed.catalog["sir-stratonovich"]
            >>> ed.threshold(model).verdict
            'persistence'
            >>> ed.threshold(model.interpreted_as("ito")).verdict
            'extinction'
        """
        reading = calculus_named(calculus)
        return self if reading == self.calculus else self._another_process(calculus=reading)

    def deterministic(self) -> Self:
        """The drift as written, without the noise and the random events.

        Use it to get the ODE, for comparison with the stochastic model.

        Example:
            >>> ed.catalog["seir"].deterministic().noise_class
            'none'
        """
        return self._another_process(
            sources=Layout("noise source", (), ()),
            columns=(),
            factor=(),
            calculus=self.calculus,
            events=tuple(rule for rule in self.sde.equations.events if rule.kind != "rate"),
        )

    def coefficients(
        self, t: float = START, x: Mapping[str, Any] | None = None
    ) -> tuple[Array, Array]:
        """The drift in this model's calculus, and the states × sources diffusion, at one point.

        Use it to check a declaration against a calculation by hand.

        The time, and states that `x` leaves out, are by default those of the start.

        Example:
            >>> sir = ed.catalog["sir-demographic"]
            >>> drift, diffusion = sir.coefficients(x={"S": 500, "I": 100, "R": 400})
            >>> drift.round(9).tolist()
            [-25.0, 0.0, 25.0]
        """
        equations = self.sde.equations
        noise = equations.entries[len(self.states) :]
        evaluate = equations.evaluator(
            equations.at_positive_parts([*equations.drift_in(self.calculus), *noise])
        )
        time = self.t_start if t is START else t
        point = changed(equations.states, self.sde.start, x or {})

        # The drift is the first field, and each source's coefficients are another.
        fields = np.zeros((1 + len(self.sources), len(self.states)))
        fields[*equations.entry_places.T] = evaluate(time, point, self.sde.values)
        return fields[0], fields[1:].T

    @announced("describe")
    def describe(self) -> description.Description:
        """The equations in both calculi, the noise class, conserved totals and risks at zero.

        Use it first, to check that the model is the one that you meant. A notebook typesets it.

        Example:
            >>> "I → R at the rate gamma*I" in ed.catalog["sir-demographic"].describe()
            True
        """
        return description.describe(self.sde, self.name, self.t_end, self.time_unit, self.calendar)

    def _another_process(self, **changes: Any) -> Self:
        """The model with the drift that it shows, and these changes to its equations.

        The transitions and the exact solution belong to the old process, so they are dropped.
        """
        old = self.sde.equations
        drift = tuple(map(old.interior, old.drift_in(self.calculus)))
        equations = replace(old, drift=drift, transitions=(), **changes)
        sde = replace(self.sde, equations=equations, calculus=equations.calculus, exact=None)
        return revised(self, sde)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A model is immutable. Use with_parameters or with_initial.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    @for_console
    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {description.headline(self.sde)}>"

    @announced("describe")
    def _repr_html_(self) -> str:
        known = description.facts(self.sde, self.t_end, self.time_unit, self.calendar)
        return description.as_html(self.sde, self.name, known)


def revised(
    model: AnyModel, sde: SDE, *, name: str | None = None, t_end: float | None = None
) -> AnyModel:
    """A model with another SDE, and the same units. The name and horizon stay, unless given."""
    other = copy.copy(model)
    vars(other).update(
        sde=sde, name=name or model.name, t_end=model.t_end if t_end is None else t_end
    )
    return other


def calculus_named(name: object) -> Calculus:
    """The calculus that a user means, whatever the case, and with or without Itô's accent."""
    spelling = str(name).lower().replace("ô", "o")
    if spelling not in ("ito", "stratonovich"):
        raise unknown("calculus", name, ["ito", "stratonovich"])
    return cast(Calculus, spelling)


def _places(keyword: str, chosen: object, states: Layout) -> tuple[int, ...]:
    """The positions of the states that an argument chooses."""
    if isinstance(chosen, bool | np.bool_ | None):
        return tuple(range(states.size)) if chosen else ()
    if not isinstance(chosen, Iterable):
        raise EpidriftError(f"{keyword} must be True, False or state names, not {chosen!r}.")
    names = [chosen] if isinstance(chosen, str) else chosen
    return tuple(sorted({int(place) for name in names for place in states.locate(name).flat}))


def require_model(model: object) -> Model:
    """The `model` argument of a public call, once it is known to be one."""
    if not isinstance(model, Model):
        remedy = f"ed.catalog[{model!r}]" if isinstance(model, str) else "ed.Model(drift, ...)"
        raise EpidriftError(f"model must be a Model, not {model!r}. Pass {remedy}.")
    return model
