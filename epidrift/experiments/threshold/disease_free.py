"""Where a model goes from its start when there is no infection and no noise."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.integrate import solve_ivp

from epidrift.errors import EpidriftError, listing
from epidrift.experiments.threshold.forcing import Forcing, population
from epidrift.experiments.threshold.linearisation import Linearisation
from epidrift.models.formulas.layout import Array
from epidrift.models.model import Model

_MOST_ITERATIONS = 400


@dataclass(frozen=True, eq=False)
class DiseaseFreeSolution:
    """Disease-free states, as (times, states): one equilibrium, or samples over one period.

    If none was reached, `settled` is false and the state is the start without its infection.
    """

    t: Array
    x: Array
    period: float = 0.0
    settled: bool = True


@dataclass(frozen=True, eq=False)
class DiseaseFree:
    """A model with its infected states held at zero."""

    model: Model
    linear: Linearisation

    def probes(self, infection: bool = False) -> tuple[Array, Array]:
        """Times and states in general position. They are the same at every call."""
        generator, size = np.random.default_rng(0), len(self.model.states)
        x = population(self.model) * generator.uniform(0.1, 1, (32 + 2 * size, size))
        x[:, self.linear.infected] *= infection
        return generator.uniform(0, self.model.t_end, len(x)), x

    def require_closed(self, infected: object) -> None:
        """Refuse a choice of infected states into which something flows while they are empty."""
        linear, states, values = self.linear, self.model.states, self.model.sde.values
        t, x = self.probes()
        inflow = np.nan_to_num(linear.drift_at(t, x, values)[:, linear.infected]).any(axis=0)
        if not inflow.any():
            return
        entered = np.array(linear.infected)[inflow]
        jacobian = np.nan_to_num(linear.jacobian_at(t, x, values))
        feeders = [i for i in linear.uninfected if jacobian[:, entered, i].any()]
        fed = [i for i in feeders if (jacobian[:, i, linear.infected] > 0).any()]
        remedy = "If it is imported, set that rate to 0"
        if feeders:
            remedy = (
                f"If it comes from {listing(states[i] for i in fed or feeders)}, add that to "
                "infected. If it is imported, set that rate to 0"
            )
        raise EpidriftError(
            f"With infected={infected!r} there is no disease-free state: "
            f"{listing(states[i] for i in entered)} still changes when the infected states are "
            f"all zero. {remedy}."
        )

    def totals(self, states: Sequence[int], infection: bool = False) -> Array:
        """Rows of weights on some states, whose sums the drift keeps at these parameter values."""
        rates = self.linear.drift_at(*self.probes(infection), self.model.sde.values)[
            :, list(states)
        ]
        rates = rates[np.isfinite(rates).all(axis=1)]
        if not rates.any():
            return np.eye(len(states))
        return scipy.linalg.null_space(rates, rcond=1e-12).T

    def start(self) -> Array:
        """The model's start, with the infected returned to the susceptible to keep its totals."""
        model, infected = self.model, list(self.linear.infected)
        x = model.sde.start.copy()
        x[infected] = 0
        totals = self.totals(range(len(x)), infection=True)
        slopes = self.linear.jacobian_at(0.0, x, model.sde.values)[:, infected]
        losses = np.nan_to_num(-slopes.sum(axis=1)).clip(0)
        # Where nobody is being infected, any uninfected state has to do.
        for preference in (losses, np.abs(x), np.ones_like(x)):
            preference[infected] = 0
            missing = totals @ (model.sde.start - x)
            if preference.any() and np.abs(missing).max(initial=0) > 1e-12 * population(model):
                weights = np.sqrt(preference / preference.max())
                x += weights * (scipy.linalg.pinv(totals * weights, atol=1e-9) @ missing)
        return x

    def frozen(self, t: float = 0.0) -> DiseaseFreeSolution:
        """The equilibrium that is reached if the rates stay as they are at one time."""
        return self._settled(np.array([t]), self.start())

    def long_run(self, forcing: Forcing) -> DiseaseFreeSolution:
        x, background = self.start(), self.linear.background
        if forcing.kind == "irregular":
            return DiseaseFreeSolution(np.zeros(1), x[None], settled=False)
        t, probes = self.probes()
        rates = [self.linear.drift_at(each, probes, self.model.sde.values) for each in (t, t[::-1])]
        late = self.linear.drift_at(forcing.late + t, probes, self.model.sde.values)
        if all(np.array_equal(each[:, background], late[:, background]) for each in rates):
            course = self._settled(forcing.times[:1], x)
            states = course.x.repeat(len(forcing.times), axis=0)
            return DiseaseFreeSolution(forcing.times, states, forcing.period, course.settled)
        # What a passing campaign did may last, so the horizon is run through first.
        course = self._settled(forcing.times, self._flow(x, 0.0, forcing.horizon)(forcing.horizon))
        return self._orbit(course.x[0], forcing) if forcing.period and course.settled else course

    def _settled(self, t: Array, start: Array) -> DiseaseFreeSolution:
        # States that only count, such as all deaths so far, never settle and do not matter.
        for moving in (self.linear.uninfected, self.linear.background):
            if (x := self._equilibrium(t, start, moving)) is not None:
                return DiseaseFreeSolution(t[:1], x[None])
        return DiseaseFreeSolution(t[:1], start[None], settled=False)

    def _equilibrium(self, t: Array, start: Array, moving: list[int]) -> Array | None:
        """Follow the drift, averaged over times, by implicit Euler steps that grow into Newton's.

        Unlike Newton's method alone, this keeps totals and is not drawn to an unstable state.
        """
        x, floor, step = start.copy(), 1e-3 * population(self.model), 0.0
        for iteration in range(_MOST_ITERATIONS):
            point = (t, np.broadcast_to(x, (len(t), len(x))), self.model.sde.values)
            rates = self.linear.drift_at(*point).mean(axis=0)[moving]
            if not rates.any() and not iteration:
                return x
            jacobian = self.linear.jacobian_at(*point).mean(axis=0)[np.ix_(moving, moving)]
            if not (np.isfinite(rates).all() and np.isfinite(jacobian).all()):
                return None
            size, speed = np.abs(x[moving]) + floor, np.abs(jacobian).max()
            unstable = np.linalg.eigvals(jacobian).real.max()
            if (np.abs(rates) <= 1e-14 * np.abs(jacobian) @ size).all():
                x[np.abs(x) < 1e-10 * floor] = 0
                return x if unstable <= 1e-9 * speed or not iteration else None
            step = min(3 * step or 0.1 / (speed or 1), 0.5 / max(unstable, 1e-12 * speed, 1e-100))
            for _ in range(60):
                change = np.linalg.solve(np.eye(len(moving)) / step - jacobian, rates)
                if (np.abs(change) <= 0.5 * size).all():
                    break
                step /= 2
            x[moving] += change
        return None

    def _flow(self, start: Array, t: float, duration: float) -> Callable[[Array | float], Array]:
        moves = np.isin(np.arange(len(start)), self.linear.background)
        solved = solve_ivp(
            lambda s, x: np.where(moves, self.linear.drift_at(t + s, x, self.model.sde.values), 0),
            (0.0, duration),
            start,
            rtol=1e-9,
            atol=1e-12 * population(self.model),
            max_step=duration / 200,
            dense_output=True,
        )
        return lambda s: solved.sol(s).T if solved.success else np.nan * np.add.outer(s, start)

    def _orbit(self, guess: Array, forcing: Forcing) -> DiseaseFreeSolution:
        """The periodic solution, by shooting. Krylov steps follow the flow, and keep totals."""
        scale, late, period = population(self.model), forcing.late, forcing.period

        def mismatch(z: Array) -> Array:
            return self._flow(scale * z, late, period)(period) / scale - z

        try:
            with np.errstate(all="ignore"):
                start = scale * scipy.optimize.newton_krylov(
                    mismatch, guess / scale, f_tol=1e-8, rdiff=1e-6, maxiter=20
                )
        except (scipy.optimize.NoConvergence, ValueError):
            return DiseaseFreeSolution(forcing.times[:1], guess[None], settled=False)
        return DiseaseFreeSolution(
            forcing.times, self._flow(start, late, period)(forcing.times - late), period
        )
