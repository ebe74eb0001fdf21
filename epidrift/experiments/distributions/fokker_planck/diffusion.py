"""A model as a diffusion in its free states: the range of each, and what happens at its ends.

A state's range ends where its noise vanishes and its drift does not carry it through. Each state
gets a coordinate y that sends both ends to infinity, as a logarithm does. There, Feller's (1952)
classes of boundaries can be read from two things: whether the drift of y points outwards, and
whether the motion of y gets ever faster.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from epidrift.experiments.distributions.laws import UnfitError
from epidrift.experiments.distributions.quantities import FreeStates
from epidrift.experiments.dynamics.arrays import replaced
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.symbols import TIME
from epidrift.models.model import Model
from epidrift.models.structure.smoothness import noise_jumps

Boundary = Literal["exit", "regular", "entrance", "attracting", "repelling", "open"]
"""The first two are reached, and then absorb or reflect. The next three are never reached: the
last two of them are Feller's natural boundaries. An open one is crossed, and so is none."""
OUTWARDS = (-1, 1)
"""The direction of each side: the lower, and then the upper."""

_NEAREST, _FARTHEST = 1e-50, 1e50
"""The distances from a boundary between which coefficients are evaluated. Their squares, and those
of their powers, are still floats. Beyond them the coefficients of y are held constant."""
_NEAREST_SHARE = 1e-9  # Of a boundary that is not 0: a distance from it then has seven digits.
_SMALLEST_VALUE = 1e-300
_SCAN = np.geomspace(_NEAREST, _FARTHEST, 4001)
_SUBDIVISIONS, _ROUNDS = 1025, 8  # These narrow a bracket to less than the spacing of floats.
_ROUNDING = 1e-6  # A drift of y that is below this share of its variance has no sign.
_INSTANT = 1e-12  # of the time span
_LEAST_INDEPENDENCE = 1e-4  # 1 − ρ², for the correlation ρ of the two states' noise
_MOST_STATES = 40  # in all, since each is held at every node


@dataclass(frozen=True)
class Coordinate:
    """The coordinate y of a state that lies between `low` and `high`.

    It is a logit between two bounds, a logarithm beside one, and else asinh((x − centre) / scale).
    """

    low: float
    high: float
    centre: float
    scale: float

    @property
    def ends(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def is_line(self) -> bool:
        return math.isinf(self.low) and math.isinf(self.high)

    @property
    def resolved(self) -> Array:
        """The least and the greatest x at which coefficients are evaluated."""
        ends = np.array(self.ends)
        nearest = np.maximum(_NEAREST, _NEAREST_SHARE * np.abs(ends.clip(-_FARTHEST, _FARTHEST)))
        return np.asarray((ends - nearest * OUTWARDS).clip(-_FARTHEST, _FARTHEST))

    @np.errstate(divide="ignore")
    def y(self, x: float | Array) -> Array:
        if self.is_line:
            return np.asarray(np.arcsinh((x - self.centre) / self.scale))
        above_low = np.log(x - self.low) if math.isfinite(self.low) else 0
        return np.asarray(above_low - (np.log(self.high - x) if math.isfinite(self.high) else 0))

    def x(self, y: Array) -> Array:
        """The state, which stays short of its bounds however far y goes."""
        if self.is_line:
            return np.asarray(self.centre + self.scale * np.sinh(y))
        if math.isinf(self.high):
            x = self.low + np.exp(y)
        elif math.isinf(self.low):
            x = self.high - np.exp(-y)
        else:
            x = self.low + (self.high - self.low) * special.expit(y)
        inner = np.nextafter(self.ends, self.ends[::-1])
        return np.asarray(x.clip(*(inner - _SMALLEST_VALUE * np.array(OUTWARDS))))

    def derivatives(self, x: Array) -> tuple[Array, Array]:
        """dy/dx and d²y/dx²."""
        if self.is_line:
            slope = 1 / np.hypot(x - self.centre, self.scale)
            return slope, (self.centre - x) * slope**3
        from_low, to_high = 1 / (x - self.low), 1 / (self.high - x)
        return from_low + to_high, to_high**2 - from_low**2


class Diffusion:
    """The Itô process of one or two free states. Points are arrays of (free states, points).

    Attributes:
        start: The start. Where that is on a boundary, it is where the drift leads in an instant.
        coordinates: One for each free state.
    """

    def __init__(self, model: Model, followed: list[int], asked: list[int], span: float) -> None:
        equations = model.sde.equations
        if equations.events:
            raise UnfitError("it has events")
        if equations.states.size > _MOST_STATES:
            raise UnfitError(f"it has over {_MOST_STATES} states")
        self.model, self.free = model, FreeStates.of(model, model.sde.start, followed, asked)
        axes = self.free.positions
        if len(axes) not in (1, 2):
            raise UnfitError(f"it has {len(axes)} free states, and a mesh takes one or two")
        if equations.calculus == "stratonovich" and noise_jumps(equations):
            raise UnfitError("its noise jumps with a state, so that it has no Itô form")
        fields = [dict(enumerate(equations.drift_in("ito"))), *equations.noise]
        formulas = equations.at_positive_parts(field.get(i, 0) for field in fields for i in axes)
        if any(formula.has(TIME) for formula in formulas):
            raise UnfitError("its rates depend on time")
        self.names, self._evaluate = [model.states[i] for i in axes], equations.evaluator(formulas)

        start = model.sde.start[axes, None]
        drift, noise = self.coefficients(start)
        self.start = start + _INSTANT * span * drift * ~noise.any(axis=0)
        noise = self.coefficients(self.start)[1][..., 0]
        sds = np.hypot.reduce(noise, initial=0)
        if not sds.all():
            raise UnfitError(f"{self.names[sds.argmin()]} has no noise of its own at the start")
        if np.linalg.det((noise / sds).T @ (noise / sds)) < _LEAST_INDEPENDENCE:
            raise UnfitError("its noise moves both of its free states along one line")
        self.coordinates = [
            Coordinate(self._end(axis, -1), self._end(axis, 1), x, sd * math.sqrt(span))
            for axis, (x, sd) in enumerate(zip(self.start[:, 0], sds, strict=True))
        ]

    def coefficients(self, z: Array) -> tuple[Array, Array]:
        """The drift, as (axes, points), and the noise, as (sources, axes, points)."""
        values = self._evaluate(self.model.t_start, self.free.states(z), self.model.sde.values)
        fields = values.reshape(-1, *z.shape)
        return fields[0], fields[1:]

    @np.errstate(all="ignore")
    def in_coordinates(self, z: Array) -> tuple[Array, Array]:
        """The same for y, by Itô's formula. A state that is exactly on a boundary stays there."""
        bounds = np.array([each.ends for each in self.coordinates])
        resolved = np.array([each.resolved for each in self.coordinates])
        is_held = (z == bounds[:, :1]) | (z == bounds[:, 1:])
        z = np.where(is_held, z, z.clip(resolved[:, :1], resolved[:, 1:]))
        drift, noise = self.coefficients(z)
        slope, curvature = np.swapaxes([*map(Coordinate.derivatives, self.coordinates, z)], 0, 1)
        drift = slope * drift + curvature * (noise**2).sum(axis=0) / 2
        return np.where(is_held, 0.0, drift), np.where(is_held, 0.0, slope * noise)

    @np.errstate(all="ignore")
    def boundaries(self, axis: int, side: int, z: Array) -> Array:
        """The `Boundary` at one end of a state, beside each of some points. `side` is 0 or 1."""
        coordinate, outwards = self.coordinates[axis], OUTWARDS[side]
        end, deepest = coordinate.ends[side], coordinate.resolved[side]
        halfway = coordinate.x(coordinate.y(np.array([deepest])) / 2)

        def motion(x: float | Array) -> tuple[Array, Array]:
            drift, noise = self.in_coordinates(replaced(z.T, axis, x).T)
            return outwards * drift[axis], (noise[:, axis] ** 2).sum(axis=0)

        (drift, variance), (milder_drift, milder_variance) = motion(deepest), motion(halfway)
        attracts = drift > _ROUNDING * variance
        quickens = np.abs(drift) + variance > 2 * (np.abs(milder_drift) + milder_variance)
        is_end, rests = np.ones((2, z.shape[1]), bool)
        if math.isfinite(end):
            is_end, rests = self._at(axis, outwards, end, z)
        return np.select(
            [~is_end, attracts & quickens & rests, attracts & quickens, quickens, attracts],
            ["open", "exit", "regular", "entrance", "attracting"],
            "repelling",
        )

    def _at(self, axis: int, outwards: int, end: float, z: Array) -> tuple[Array, Array]:
        """Whether a value stops a state, beside each of some points, and whether it rests there.

        A coefficient counts as vanishing if it halves within the nearest distance that is resolved.
        """
        near = end - outwards * max(_NEAREST, _NEAREST_SHARE * abs(end))
        (drift, noise), (near_drift, near_noise) = (
            self.coefficients(replaced(z.T, axis, x).T) for x in (end, near)
        )
        sd, near_sd = (np.hypot.reduce(each[:, axis], initial=0) for each in (noise, near_noise))
        rests = ~(np.abs(drift[axis]) > np.abs(near_drift[axis]) / 2)
        return ~(sd > near_sd / 2) & (rests | (outwards * drift[axis] < 0)), rests

    @np.errstate(all="ignore")
    def _end(self, axis: int, outwards: int) -> float:
        """The end of a state's range on one side of the start, which may be infinite.

        The candidates are 0, and the nearest value at which the noise vanishes or turns round.
        """
        start = self.start[axis, 0]
        direction = self.coefficients(self.start)[1][:, axis, 0]
        candidates = [0.0] if outwards * start < 0 else []
        x = np.append(start, start + outwards * _SCAN)
        for _ in range(_ROUNDS):
            noise = self.coefficients(replaced(self.start.T.repeat(len(x), 0), axis, x).T)[1]
            if not (first := (~(np.sign(direction) @ noise[:, axis] > 0)).argmax()):
                break
            zero, x = x[first], np.linspace(x[first - 1], x[first], _SUBDIVISIONS)
        else:
            # A zero of the noise that is at 0 but for rounding is at 0.
            candidates += [zero] if abs(zero) > _NEAREST_SHARE * abs(start) else []
        ends = (end for end in candidates if self._at(axis, outwards, end, self.start)[0].all())
        return float(min(ends, key=lambda end: outwards * end, default=outwards * math.inf))
