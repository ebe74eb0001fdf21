"""A model: equations, with values for their parameters and their start."""

import copy
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any, NoReturn, Self, TypeVar, cast

import numpy as np

from epidrift.console import for_console
from epidrift.errors import EpidriftError, positive_number, unknown
from epidrift.models import description
from epidrift.models.correlation import correlation_factor
from epidrift.models.formulas.equations import Calculus, Equations, NoiseClass
from epidrift.models.formulas.layout import Array, Layout
from epidrift.models.sde import SDE
from epidrift.models.tracing.callables import Argument, model_arguments, trace, trace_as_written
from epidrift.models.tracing.shapes import changed, named_numbers, noise_matrix, state_vector
from epidrift.models.transitions import diffusion_approximation, trace_transitions

Coefficient = Callable[[Any, Any, Any], Any]
AnyModel = TypeVar("AnyModel", bound="Model")


class Model:
    """dX = drift(t, X, p) dt + diffusion(t, X, p) dW, declared in plain NumPy. It is immutable.

    Args:
        drift: Returns {state: rate of change}, a list or an array.
        diffusion: Returns {noise source: {state: coefficient}} or a states × sources matrix.
        initial: The start, a number or an array for each state. It fixes the states' order.
        parameters: A number or an array for each name.
        t_end: The horizon that experiments use by default.
        calculus: "ito" or "stratonovich".
        nonnegative: True, or the states at whose positive part the coefficients are evaluated.
        correlation: Of the sources: one number, {(source, source): number} or a matrix.
        exact: The solution as exact(t, x0, p, W), where there is one. `convergence` uses it.
        name, time_unit, state_unit: For titles and axes.
    """

    name: str
    t_end: float
    time_unit: str
    state_unit: str
    sde: SDE
    """For epidrift's own layers. It is not part of the public interface."""

    def __init__(
        self,
        drift: Coefficient,
        diffusion: Coefficient | None = None,
        *,
        initial: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        t_end: float = 10.0,
        calculus: str = "ito",
        nonnegative: bool | str | Iterable[str] = False,
        correlation: Any = None,
        exact: Callable[..., Any] | None = None,
        name: str = "model",
        time_unit: str = "",
        state_unit: str = "",
    ) -> None:
        states, start, named, values = self._declare(
            initial, parameters, t_end, name, time_unit, state_unit
        )
        arguments = model_arguments(self.t_end, states, start, named, values)
        arrange = functools.partial(state_vector, "drift", states)
        rates, as_written = trace_as_written("drift", drift, arguments, arrange)
        sources, matrix = _trace_diffusion(diffusion, states, arguments)
        equations = Equations(
            states=states,
            parameters=named,
            sources=sources,
            drift=tuple(rates),
            columns=tuple(map(tuple, matrix.T)),
            factor=correlation_factor(correlation, sources),
            calculus=calculus_named(calculus),
            nonnegative=_nonnegative(nonnegative, states),
        )
        written = dict(zip(rates, as_written(), strict=True))
        vars(self).update(sde=SDE(equations, start, values, equations.calculus, exact, written))

    @classmethod
    def from_transitions(
        cls,
        transitions: Sequence[tuple[str | None, str | None, Coefficient]],
        *,
        initial: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        t_end: float = 10.0,
        nonnegative: bool | str | Iterable[str] = True,
        name: str = "model",
        time_unit: str = "",
        state_unit: str = "individuals",
    ) -> Self:
        """The Itô diffusion approximation of jumps (from, to, rate). None is a birth or a death."""
        model = cls.__new__(cls)
        states, start, named, values = model._declare(
            initial, parameters, t_end, name, time_unit, state_unit
        )
        arguments = model_arguments(model.t_end, states, start, named, values)
        sources, jumps = trace_transitions(transitions, states, arguments)
        drift, columns = diffusion_approximation(jumps, states.size)
        factor, guarded = correlation_factor(None, sources), _nonnegative(nonnegative, states)
        equations = Equations(states, named, sources, drift, columns, factor, "ito", guarded, jumps)
        return revised(model, SDE(equations, start, values, "ito"))

    def _declare(
        self, initial: Any, parameters: Any, t_end: Any, name: str, time_unit: str, state_unit: str
    ) -> tuple[Layout, Array, Layout, Array]:
        states, start = named_numbers("initial", "state", initial)
        named, values = named_numbers(
            "parameters", "parameter", {} if parameters is None else parameters
        )
        if not states.size:
            raise EpidriftError("initial is empty. Give each state its start, as in {'S': 0.9}.")
        vars(self).update(t_end=positive_number("t_end", t_end))
        vars(self).update(name=str(name), time_unit=str(time_unit), state_unit=str(state_unit))
        return states, start, named, values

    @property
    def calculus(self) -> Calculus:
        return self.sde.calculus

    @property
    def exact(self) -> Callable[..., Any] | None:
        return self.sde.exact

    @property
    def states(self) -> tuple[str, ...]:
        """A label for each component of the state, such as `S` or `S[0]`."""
        return self.sde.equations.states.labels

    @property
    def sources(self) -> tuple[str, ...]:
        return self.sde.equations.sources.labels

    @property
    def initial(self) -> Mapping[str, Any]:
        return MappingProxyType(self.sde.equations.states.unpack(self.sde.start))

    @property
    def parameters(self) -> Mapping[str, Any]:
        return MappingProxyType(self.sde.equations.parameters.unpack(self.sde.values))

    @property
    def noise_class(self) -> NoiseClass:
        return self.sde.equations.noise_class

    def with_parameters(self, /, **values: Any) -> Self:
        """The model with other parameter values. Nothing is traced or compiled again."""
        vector = changed(self.sde.equations.parameters, self.sde.values, values)
        return revised(self, replace(self.sde, values=vector))

    def with_initial(self, /, **values: Any) -> Self:
        """The model with another start. Nothing is traced or compiled again."""
        vector = changed(self.sde.equations.states, self.sde.start, values)
        return revised(self, replace(self.sde, start=vector))

    def to_ito(self) -> Self:
        """The same process, written in Itô's calculus."""
        return revised(self, replace(self.sde, calculus="ito"))

    def to_stratonovich(self) -> Self:
        """The same process, written in Stratonovich's calculus."""
        return revised(self, replace(self.sde, calculus="stratonovich"))

    def interpreted_as(self, calculus: str) -> Self:
        """The same formulas read in a calculus. As a rule that is another process."""
        reading = calculus_named(calculus)
        return self if reading == self.calculus else self._rewritten(calculus=reading)

    def deterministic(self) -> Self:
        """The drift as written, without the noise."""
        silence = Layout("noise source", (), ())
        return self._rewritten(sources=silence, columns=(), factor=(), calculus=self.calculus)

    def coefficients(
        self, t: float = 0.0, x: Mapping[str, Any] | None = None
    ) -> tuple[Array, Array]:
        """The drift in this model's calculus, and the states × sources diffusion, at one point.

        States that `x` leaves out are at their start.
        """
        equations = self.sde.equations
        entries = [*equations.drift_in(self.calculus), *equations.entries[len(self.states) :]]
        point = changed(equations.states, self.sde.start, x or {})
        values = equations.evaluator(equations.guarded(entries))(t, point, self.sde.values)
        return values[: point.size], values[point.size :].reshape(-1, point.size).T

    def describe(self) -> description.Description:
        """The equations in both calculi, the noise class, conserved totals and risks at zero."""
        return description.describe(self.sde, self.name, self.t_end, self.time_unit)

    def _rewritten(self, **changes: Any) -> Self:
        drift = tuple(map(self.sde.equations.interior, self.sde.equations.drift_in(self.calculus)))
        equations = replace(self.sde.equations, drift=drift, transitions=(), **changes)
        sde = replace(self.sde, equations=equations, calculus=equations.calculus, exact=None)
        return revised(self, sde)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("A model is immutable. Use with_parameters or with_initial.")

    def __delattr__(self, name: str) -> NoReturn:
        self.__setattr__(name, None)

    @for_console
    def __repr__(self) -> str:
        return f"<Model {self.name!r}: {description.headline(self.sde)}>"


def revised(
    model: AnyModel, sde: SDE, *, name: str | None = None, t_end: float | None = None
) -> AnyModel:
    """A model with another SDE, and the same units. The name and horizon stay, unless given."""
    other = copy.copy(model)
    vars(other).update(sde=sde, name=name or model.name, t_end=t_end or model.t_end)
    return other


def _trace_diffusion(
    diffusion: Coefficient | None, states: Layout, arguments: Sequence[Argument]
) -> tuple[Layout, Array]:
    if diffusion is None:
        return noise_matrix(states, {})
    layouts = []

    def arrange(returned: Any) -> Array:
        sources, matrix = noise_matrix(states, returned)
        layouts.append(sources)
        return matrix

    matrix = trace("diffusion", diffusion, arguments, arrange)
    return layouts[0], matrix


def calculus_named(name: object) -> Calculus:
    spelling = str(name).lower().replace("ô", "o")
    if spelling not in ("ito", "stratonovich"):
        raise unknown("calculus", name, ["ito", "stratonovich"])
    return cast(Calculus, spelling)


def _nonnegative(chosen: object, states: Layout) -> tuple[int, ...]:
    if isinstance(chosen, bool | np.bool_) or chosen is None:
        return tuple(range(states.size)) if chosen else ()
    if not isinstance(chosen, Iterable):
        raise EpidriftError(f"nonnegative must be True, False or state names, not {chosen!r}.")
    names = [chosen] if isinstance(chosen, str) else chosen
    return tuple(sorted({int(place) for name in names for place in states.locate(name).flat}))


def require_model(model: object) -> Model:
    if not isinstance(model, Model):
        remedy = f"ed.catalog[{model!r}]" if isinstance(model, str) else "ed.Model(drift, ...)"
        raise EpidriftError(f"model must be a Model, not {model!r}. Pass {remedy}.")
    return model
