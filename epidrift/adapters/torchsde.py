"""A model in torchsde: as a module for the user, and through the adapter.

In torchsde, states are (paths, states): the transpose of ours.
"""

import functools
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torchsde

from epidrift.adapters.forking import after_fork
from epidrift.adapters.translation import Translation, UnitClock, windowwise
from epidrift.engine.noise import area_matrix
from epidrift.engine.problem import Integrator, Problem, Window
from epidrift.errors import EpidriftError
from epidrift.models.codegen.runtime import namespace
from epidrift.models.expressions.layout import Array, Components
from epidrift.models.formulas.equations import Calculus, Equations
from epidrift.models.sde import SDE

# torchsde looks for these on an SDE, so no parameter may bear their names.
_RESERVED = ("h", "f_and_g", "g_prod", "f_and_g_prod")

_FEW_STATES = 64
"""Up to this many, states are quicker as separate tensors than as one."""

after_fork(lambda: torch.set_num_threads(1))  # With one thread, it never turns to its pool.


def _tensor(value: Any) -> Any:
    return torch.as_tensor(value, dtype=torch.float64, device="cpu")


@functools.lru_cache(maxsize=64)
def _translated(kind: type, equations: Equations, calculus: Calculus, dtype: Any) -> Any:
    """A `Translation` or a `UnitClock` in torch, with stand-ins where it differs from NumPy."""

    def where(condition: Any, chosen: Any, otherwise: Any) -> Any:
        if isinstance(chosen, float) and isinstance(otherwise, float):  # They would give float32.
            chosen = condition.new_tensor(chosen, dtype=dtype)
        return torch.where(condition, chosen, otherwise)

    def fmod(dividend: Any, divisor: Any) -> Any:
        return torch.fmod(torch.as_tensor(dividend, dtype=dtype), divisor)

    def entry(column: Any, index: Any) -> Any:
        """A table's rows. An index that is out of range reads the nearest."""
        rows = index.nan_to_num().clip(0, len(column) - 1).long()
        return torch.as_tensor(column, device=index.device)[rows].to(dtype)

    def rank(side: str, column: Any, value: Any) -> Any:
        """As `np.searchsorted`."""
        value = torch.as_tensor(value, dtype=dtype).detach()
        knots = torch.as_tensor(column, device=value.device).contiguous()
        return torch.searchsorted(knots, value.to(knots.dtype).contiguous(), side=side).to(dtype)

    def constant(value: Any, like: Any) -> Any:
        return torch.as_tensor(value, dtype=dtype, device=like.device)

    def spread(rows: Any, places: Array, size: int) -> Any:
        """A scatter that keeps each path's rows together in memory, as torch's products need."""
        full = rows.new_zeros((rows.shape[1], size))
        full[:, places] = rows.T
        return full.T

    own = {each.__name__: each for each in (where, fmod, entry, constant, spread)}
    ranks = {f"rank_{side}": functools.partial(rank, side) for side in ("left", "right")}
    return kind(equations, calculus, namespace(torch) | own | ranks)


def _noise_type(equations: Equations) -> str:
    """torchsde's name for the noise class, which it takes on trust."""
    nearest = {"none": "additive", "commutative": "general"}
    return nearest.get(equations.noise_class, equations.noise_class)


class _TorchsdeFunctions:
    """The drift `f` and the diffusion `g`, as torchsde looks for them on an SDE.

    There is no `g_prod`, since torchsde would test that with torch's global random generator.
    """

    noise_type: str

    def _arguments(self, t: Any, y: Any) -> tuple[Translation, tuple[Any, Any, Any]]:
        """The translation, and the (t, states, parameters) to call its functions with."""
        raise NotImplementedError

    def f(self, t: Any, y: Any) -> Any:
        translation, arguments = self._arguments(t, y)
        return _stacked(translation.drift(*arguments), y)

    def g(self, t: Any, y: Any) -> Any:
        translation, arguments = self._arguments(t, y)
        if self.noise_type != "diagonal":
            return _stacked(translation.matrix(*arguments), y).reshape(*y.shape, -1)
        entries, states = translation.diffusion(*arguments), translation.noisy_states
        return _stacked(translation.spread(entries, states, translation.states), y)


def _rows(y: Any) -> Any:
    """States of (paths, states) as the rows that generated code reads."""
    return y.unbind(1) if y.shape[1] <= _FEW_STATES else y.T


def _stacked(rows: Any, y: Any) -> Any:
    """Rows as one tensor of (paths, rows), for the paths of `y`."""
    if not isinstance(rows, list):
        return rows.expand(-1, len(y)).T
    paths = y.shape[:1]
    tensors = (row if isinstance(row, torch.Tensor) else y.new_full(paths, row) for row in rows)
    return torch.stack([each if each.shape == paths else each.expand(paths) for each in tensors]).T


class TorchsdeProblem(_TorchsdeFunctions, torch.nn.Module):
    """A model as `to_torchsde` exports it. `f` and `g` follow the dtype and device of the state.

    Each parameter is an attribute. A name that is taken, such as `f`, gets a trailing underscore.

    Attributes:
        y0: The start at `t_start`, as (1, states). `y0.expand(paths, -1)` starts many paths.
        noise_size: The width of the standard Brownian motion that it needs. Diagonal noise has
            a source for each state, in the states' order.
    """

    def __init__(self, sde: SDE) -> None:
        torch.nn.Module.__init__(self)
        equations = sde.equations
        self._sde, self.t_start = sde, sde.t_start
        self.sde_type, self.noise_type = sde.calculus, _noise_type(equations)
        diagonal = self.noise_type == "diagonal"
        self.noise_size = equations.states.size if diagonal else max(1, equations.sources.size)
        self._attributes: dict[str, str] = {}
        self._declared = {"y0": sde.start[None]}
        self.register_buffer("y0", torch.tensor(sde.start[None].tolist()), persistent=False)
        for name, value in equations.parameters.unpack(sde.values, stored=True).items():
            attribute = unicodedata.normalize("NFKC", name).replace(".", "_")
            while hasattr(self, attribute) or attribute in _RESERVED:
                attribute += "_"
            self._attributes[name], self._declared[attribute] = attribute, np.asarray(value)
            self.register_parameter(
                attribute, torch.nn.Parameter(torch.tensor(np.asarray(value).tolist()))
            )

    def _arguments(self, t: Any, y: Any) -> tuple[Translation, tuple[Any, Any, Any]]:
        """The same, once the user's `y` is checked, with the parameters as they are now."""
        equations, like = self._sde.equations, {"dtype": y.dtype, "device": y.device}
        if y.shape[1:] != (equations.states.size,) or not y.is_floating_point():
            raise EpidriftError(
                f"y is {y.dtype} of shape {tuple(y.shape)}. Give floats of shape "
                f"(paths, {equations.states.size}), as in y0.expand(paths, -1)."
            )
        named = {name: getattr(self, own).to(**like) for name, own in self._attributes.items()}
        arguments = (
            torch.as_tensor(t, **like),
            _rows(y),
            equations.parameters.flatten(named, torch.cat),
        )
        return _translated(Translation, equations, self.sde_type, y.dtype), arguments

    def initial(self) -> Any:
        """`y0` for the parameters as they are now. Use it in training, if the start follows any."""
        return torch.stack(
            list(self._named(self._sde.start_by_label, 0.0, self.y0).values()), dim=1
        )

    def outputs(self, t: Any, y: Any) -> dict[str, Any]:
        """The model's outputs by label, for each path."""
        return self._named(self._sde.outputs.by_label, t, y)

    def _named(self, formulas: dict[str, Any], t: Any, y: Any) -> dict[str, Any]:
        translation, arguments = self._arguments(t, y)
        rows = translation.of(formulas.values())(*arguments)
        return dict(zip(formulas, _stacked(rows, y).T if formulas else [], strict=True))

    def _apply(self, *arguments: Any, **options: Any) -> Any:
        """`double()` must give the model's own numbers, and not their float32 roundings."""
        untouched = [
            name
            for name, value in self._declared.items()
            if not (held := getattr(self, name)).is_meta and held.equal(held.new_tensor(value))
        ]
        super()._apply(*arguments, **options)
        with torch.no_grad():
            for name in untouched:
                getattr(self, name).copy_(_tensor(self._declared[name]))
        return self


class _OnUnitClock(_TorchsdeFunctions):
    """The SDE that the adapter hands to torchsde."""

    def __init__(self, problem: Problem, method: str) -> None:
        self.clock = _translated(UnitClock, problem.equations, problem.calculus, torch.float64)
        self.sde_type, self.noise_type = problem.calculus, _noise_type(problem.equations)
        if method not in ("milstein", "srk"):
            # The others but log_ode only multiply g by dW. If no state has two sources, that can be
            # done entry by entry, which is far quicker than torch's batches of small matrices.
            one_each = len(dict(self.clock.places)) == len(self.clock.places)
            self.noise_type = "diagonal" if one_each and method != "log_ode" else "general"
        self._constants = Components.of(_tensor(problem.constants))
        if method == "srk":
            vars(self).update(f=_remembering(self.f), g=_remembering(self.g))

    def _arguments(self, t: Any, y: Any) -> tuple[Translation, tuple[Any, Any, Any]]:
        return self.clock, (t, _rows(y), self._constants)

    def arranged(self, increments: Array) -> Array:
        """Increments in torchsde's order. Its diagonal noise has one source for each state."""
        increments = self.clock.rows(increments)
        if self.noise_type != "diagonal":
            return increments
        owners = dict(self.clock.places)
        return increments[:, [owners.get(state, 0) for state in range(self.clock.states)]]


def _remembering(function: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """A function of (t, y) with a cache by the identity of y.

    torchsde's Runge–Kutta step asks again, at every stage, for the values at all the earlier ones.
    """

    @functools.lru_cache(maxsize=8)
    def remembered(t: float, identity: int) -> list[Any]:
        return []

    def evaluate(t: Any, y: Any) -> Any:
        if not (known := remembered(float(t), id(y))):
            known += [function(t, y), y]  # While y is held, no other tensor has its identity.
        return known[0]

    return evaluate


class _WindowBrownian(torchsde.BaseBrownian):
    """A window's noise, as the Brownian motion of a solver that steps from integer to integer."""

    dtype, device, levy_area_approximation = torch.float64, torch.device("cpu"), "foster"

    def __init__(self, window: Window, sde: _OnUnitClock, equations: Equations) -> None:
        self._window, self._sde, self._equations = window, sde, equations
        self._W = _tensor(sde.arranged(window.noise.W))

    @property
    def shape(self) -> tuple[int, int]:
        return self._W.shape[2], self._W.shape[1]

    def __call__(
        self, ta: Any, tb: Any = None, return_U: bool = False, return_A: bool = False
    ) -> Any:
        """The step's increments, with U = ∫ W ds = H + W/2 or the Lévy areas A, if asked for."""
        step, noise = int(ta) - self._window.first, self._window.noise
        W = self._W[step].T
        if return_U:
            return W, _tensor(self._sde.arranged(noise.H[step : step + 1])[0]).T + W / 2
        if return_A:
            areas = area_matrix(noise.A[step], self._equations.noncommuting_pairs, W.shape[1])
            return W, _tensor(np.moveaxis(areas, -1, 0))
        return W

    def __repr__(self) -> str:
        return f"<epidrift's noise from step {self._window.first}>"


def prepare(problem: Problem, method: str, grad_free: bool = False) -> Integrator:
    """The adapter. `method` and `grad_free` are the options of `torchsde.sdeint`."""
    with torch.inference_mode(False):
        sde = _OnUnitClock(problem, method)

    def solve_window(x: Array, window: Window, carried: Any) -> tuple[Array, Any]:
        """Schemes that differentiate avoid inference mode, where a derivative is silently zero."""
        with torch.inference_mode(method not in ("milstein", "log_ode")), torch.no_grad():
            states, carried = torchsde.sdeint(
                sde,
                _tensor(np.array(x)).T,
                _tensor(window.first + np.arange(window.steps + 1.0)),
                bm=_WindowBrownian(window, sde, problem.equations),
                method=method,
                dt=1.0,
                options={"grad_free": True} if grad_free else None,
                extra=True,
                extra_solver_state=carried,
            )
        return states[1:].detach().numpy().transpose(0, 2, 1), carried

    return windowwise(solve_window)
