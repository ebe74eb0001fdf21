"""The endemic equilibria of the model without its noise, and their stability.

Unstable ones are wanted too, as in a backward bifurcation, and no flow leads to those. So they are
sought as roots of the drift, by SciPy's Levenberg–Marquardt method from many guesses.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from epidrift.experiments.dynamics.arrays import replaced
from epidrift.experiments.dynamics.equilibria import equilibrium
from epidrift.experiments.threshold.linear.infection import Infection
from epidrift.models.expressions.layout import Array
from epidrift.models.structure.graph import dependencies
from epidrift.progress import announced

_UNDAMPED = 1e-9  # a real part that is zero, against the largest eigenvalue

# Guesses are log-uniform, from a multiple of the population down by some decades. The uninfected
# states go only a share of that way down. These are rules of thumb.
_GUESS_MULTIPLES, _GUESS_DECADES = (1, 1, 10, 100), np.linspace(0.3, 5, 16)
_UNINFECTED_SHARE_OF_DECADES = 0.4
_MOST_EVALUATIONS = 100

# As shares of the population, or for a rate of its terms.
_ROUNDING, _ROOT_TOLERANCE = 1e-13, 1e-8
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
    return [_described(infection, t, root) for root in _roots(infection, t, disease_free)]


def _described(infection: Infection, t: float, x: Array) -> Equilibrium:
    """The equilibrium at a root x, with the states that do not feed the infection at rest too."""
    linear, flow = infection.linear, infection.flow(t)
    resting = linear.feeders
    for group in dependencies(linear.equations, noise=False, events=False).components():
        if group[0] in resting:
            continue
        rows = flow.at(x)[1][group]
        reads_itself = rows[:, group].any()  # Otherwise it only counts.
        reads_a_counter = np.delete(rows, [*group, *resting], axis=1).any()
        rest = equilibrium(flow, x, group) if reads_itself and not reads_a_counter else None
        if rest is not None:
            x, resting = rest, sorted([*resting, *group])

    totals = linear.balance.totals(resting, np.array([t]), infection.values)
    basis = scipy.linalg.null_space(totals) if len(totals) else np.eye(len(resting))
    jacobian = flow.at(x)[1][np.ix_(resting, resting)]
    eigenvalues = np.sort_complex(np.linalg.eigvals(basis.T @ jacobian @ basis))[::-1]
    shown = replaced(np.full(len(x), np.nan), resting, x[resting]).tolist()
    return Equilibrium(dict(zip(infection.model.states, shown, strict=True)), eigenvalues)


@np.errstate(all="ignore")
def _roots(infection: Infection, t: float, disease_free: Array) -> list[Array]:
    """The distinct endemic roots of the drift, as whole states, least infected first.

    Only the `active` states are sought, which both feed the infection and feel it. The others, such
    as a rate that reverts to its mean, keep their `disease_free` values. The unknowns z are the
    active states over their `scale`, and the residuals are their rates and their totals.
    """
    linear, values = infection.linear, infection.values
    graph = dependencies(linear.equations, noise=False, events=False)
    active = sorted(set(graph.downstream(linear.infected)).intersection(linear.feeders))
    is_infected, start = np.isin(active, infection.infected), infection.model.sde.start[active]
    scale = float(np.abs([start, disease_free[active]]).max()) or 1.0
    weights = linear.balance.totals(active, np.array([t]), values)
    totals = weights @ start / scale

    def state(z: Array) -> Array:
        return replaced(disease_free, active, scale * z)

    def rates(z: Array) -> Array:
        return linear.drift_at(t, state(z), values)[active] / scale

    def jacobian(z: Array) -> Array:
        return linear.jacobian_at(t, state(z), values)[np.ix_(active, active)]

    def residuals(z: Array) -> Array:
        """Dividing by the infection deflates the disease-free roots, which draw most guesses."""
        deflated = rates(z) / np.where(is_infected, z[is_infected].sum(), 1)
        return np.nan_to_num(np.append(deflated, weights @ z - totals), nan=_UNDEFINED_RESIDUAL)

    def residual_jacobian(z: Array) -> Array:
        divisors = np.where(is_infected, z[is_infected].sum(), 1)
        by_divisor = np.outer(rates(z) * is_infected / divisors, is_infected)
        return np.nan_to_num(np.vstack([(jacobian(z) - by_divisor) / divisors[:, None], weights]))

    def is_endemic_root(z: Array) -> bool:
        """Least squares may also end at a mere minimum, or at states that make no sense."""
        rests = (np.abs(rates(z)) <= _ROOT_TOLERANCE * np.abs(jacobian(z)) @ np.abs(z)).all()
        keeps_totals = np.allclose(weights @ z, totals, atol=_ROOT_TOLERANCE)
        has_right_signs = ((z >= 0) | (disease_free[active] < 0)).all()
        has_infection = z[is_infected].max() > _ROOT_TOLERANCE
        return bool(rests and keeps_totals and has_right_signs and has_infection)

    found: list[Array] = []
    generator = np.random.default_rng(0)
    shares = np.where(is_infected, 1, _UNINFECTED_SHARE_OF_DECADES)
    for decades, multiple in itertools.product(_GUESS_DECADES, _GUESS_MULTIPLES):
        guess = multiple * 10 ** generator.uniform(-decades * shares, 0)
        z = scipy.optimize.root(
            residuals,
            guess,
            jac=residual_jacobian,
            method="lm",
            options={"maxiter": _MOST_EVALUATIONS},
        ).x
        z[np.abs(z) < _ROUNDING] = 0
        is_known = any(
            np.allclose(z, each, _SAME_ROOT_RELATIVE, _SAME_ROOT_ABSOLUTE) for each in found
        )
        if not is_known and is_endemic_root(z):
            found.append(z)
    return [state(z) for z in sorted(found, key=lambda z: z[is_infected].sum())]
