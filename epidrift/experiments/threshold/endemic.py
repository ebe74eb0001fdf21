"""The endemic equilibria of the model without its noise, and their stability.

Unstable ones are wanted too, as in a backward bifurcation, and no flow leads to those. So they are
sought as roots of the drift, by SciPy's Levenberg–Marquardt method from many guesses.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from epidrift.experiments.dynamics.equilibria import Flow, equilibrium
from epidrift.experiments.threshold.linear.infection import Infection
from epidrift.models.expressions.layout import Array
from epidrift.models.structure.graph import dependencies
from epidrift.progress import announced

_UNDAMPED = 1e-9  # a real part that is zero, against the largest eigenvalue

# Guesses are log-uniform, from a multiple of the population down by some decades. The uninfected
# states go only a share of that way down. These are rules of thumb.
_GUESS_MULTIPLES = 1, 1, 10, 100
_GUESS_DECADES = np.linspace(0.3, 5, 16)
_UNINFECTED_SHARE_OF_DECADES = 0.4
_MOST_EVALUATIONS = 100

# As shares of the population, or for a rate of its terms.
_ROUNDING = 1e-13
_ROOT_TOLERANCE = 1e-8
_SAME_ROOT_RELATIVE, _SAME_ROOT_ABSOLUTE = 1e-5, 1e-10  # A double root has half the digits.
_UNDEFINED_RESIDUAL = 1e100


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A state at which the model without its noise rests, with infection present.

    Attributes:
        state: The value of each state. It is NaN for one that only counts.
        eigenvalues: Those of the Jacobian, the leading one first. A conserved total has none here.
    """

    state: dict[str, float]
    eigenvalues: Array

    @property
    def stable(self) -> bool:
        """Whether every small disturbance that keeps the totals dies away."""
        return bool(self.eigenvalues.real.max() < -_UNDAMPED * np.abs(self.eigenvalues).max())


@announced("seeking equilibria")
def endemic_equilibria(infection: Infection, t: float, disease_free: Array) -> list[Equilibrium]:
    """The equilibria that have the start's totals, at the rates of time t, least infected first."""
    linear, values = infection.linear, infection.values
    flow = Flow(lambda x: (linear.drift_at(t, x, values), linear.jacobian_at(t, x, values)))
    equilibria = []
    for root in _RootSearch(infection, t, disease_free).roots():
        x, resting = _with_downstream_at_rest(infection, flow, root)
        totals = linear.balance.totals(resting, np.array([t]), values)
        basis = scipy.linalg.null_space(totals) if len(totals) else np.eye(len(resting))
        jacobian = linear.jacobian_at(t, x, values)[np.ix_(resting, resting)]
        eigenvalues = np.sort_complex(np.linalg.eigvals(basis.T @ jacobian @ basis))[::-1]
        shown = np.where(np.isin(np.arange(len(x)), resting), x, np.nan).tolist()
        state = dict(zip(infection.model.states, shown, strict=True))
        equilibria.append(Equilibrium(state, eigenvalues))
    return equilibria


def _with_downstream_at_rest(infection: Infection, flow: Flow, x: Array) -> tuple[Array, list[int]]:
    """A root with the states that do not feed the infection at rest too, and all that do rest."""
    resting = list(infection.linear.feeders)
    for group in dependencies(infection.linear.equations, noise=False, events=False).components():
        if group[0] in resting:
            continue
        rows = flow.at(x)[1][group]
        only_counts = not rows[:, group].any()
        reads_a_counter = np.delete(rows, [*group, *resting], axis=1).any()
        if only_counts or reads_a_counter:
            continue
        if (rest := equilibrium(flow, x, group)) is not None:
            x, resting = rest, sorted([*resting, *group])
    return x, resting


class _RootSearch:
    """The search for roots of the drift, in the states that both feed the infection and feel it.

    The others, such as a rate that reverts to its mean, keep their `disease_free` values. The
    unknowns z are the `active` states over their `scale`, and the residuals their rates and totals.
    """

    def __init__(self, infection: Infection, t: float, disease_free: Array) -> None:
        linear = infection.linear
        graph = dependencies(linear.equations, noise=False, events=False)
        self.infection, self.t, self.disease_free = infection, t, disease_free
        self.active = sorted(set(graph.downstream(linear.infected)).intersection(linear.feeders))
        self.is_infected = np.isin(self.active, infection.infected)
        self.start = infection.model.sde.start[self.active]
        self.scale = float(np.abs([self.start, disease_free[self.active]]).max()) or 1.0
        self.totals = linear.balance.totals(self.active, np.array([t]), infection.values)

    def roots(self) -> list[Array]:
        """The distinct endemic roots, as whole states, least infected first."""
        found: list[Array] = []
        for guess in self._guesses():
            with np.errstate(all="ignore"):
                z = scipy.optimize.root(
                    self._residuals,
                    guess,
                    jac=self._residual_jacobian,
                    method="lm",
                    options={"maxiter": _MOST_EVALUATIONS},
                ).x
                z[np.abs(z) < _ROUNDING] = 0
                is_known = any(
                    np.allclose(z, other, _SAME_ROOT_RELATIVE, _SAME_ROOT_ABSOLUTE)
                    for other in found
                )
                if not is_known and self._is_endemic_root(z):
                    found.append(z)
        return [self._state(z) for z in sorted(found, key=lambda z: z[self.is_infected].sum())]

    def _guesses(self) -> Iterator[Array]:
        generator = np.random.default_rng(0)
        shares = np.where(self.is_infected, 1, _UNINFECTED_SHARE_OF_DECADES)
        for decades, multiple in itertools.product(_GUESS_DECADES, _GUESS_MULTIPLES):
            yield multiple * 10 ** generator.uniform(-decades * shares, 0)

    def _state(self, z: Array) -> Array:
        x = self.disease_free.copy()
        x[self.active] = self.scale * z
        return x

    def _rates(self, z: Array) -> Array:
        """dz/dt."""
        drift = self.infection.linear.drift_at(self.t, self._state(z), self.infection.values)
        return drift[self.active] / self.scale

    def _jacobian(self, z: Array) -> Array:
        jacobian = self.infection.linear.jacobian_at(self.t, self._state(z), self.infection.values)
        return jacobian[np.ix_(self.active, self.active)]

    def _divisors(self, z: Array) -> Array:
        """Dividing by the infection deflates the disease-free roots, which draw most guesses."""
        return np.where(self.is_infected, z[self.is_infected].sum(), 1)

    def _residuals(self, z: Array) -> Array:
        missed_totals = self.totals @ (z - self.start / self.scale)
        residuals = np.concatenate([self._rates(z) / self._divisors(z), missed_totals])
        return np.nan_to_num(residuals, nan=_UNDEFINED_RESIDUAL)

    def _residual_jacobian(self, z: Array) -> Array:
        divisors = self._divisors(z)
        by_divisor = np.outer(self._rates(z) * self.is_infected / divisors, self.is_infected)
        deflated = (self._jacobian(z) - by_divisor) / divisors[:, None]
        return np.nan_to_num(np.vstack([deflated, self.totals]))

    def _is_endemic_root(self, z: Array) -> bool:
        """Least squares may also end at a mere minimum, or at states that make no sense."""
        terms = np.abs(self._jacobian(z)) @ np.abs(z)
        rests = (np.abs(self._rates(z)) <= _ROOT_TOLERANCE * terms).all()
        totals = self.totals @ self.start / self.scale
        keeps_totals = np.allclose(self.totals @ z, totals, atol=_ROOT_TOLERANCE)
        has_right_signs = ((z >= 0) | (self.disease_free[self.active] < 0)).all()
        has_infection = z[self.is_infected].max() > _ROOT_TOLERANCE
        return bool(rests and keeps_totals and has_right_signs and has_infection)
