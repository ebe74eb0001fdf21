"""Equilibria with infection, of the model without its noise, and their stability."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize
from scipy.sparse.csgraph import shortest_path

from epidrift.experiments.dynamics.equilibria import settle
from epidrift.experiments.threshold.linear.infection import Infection
from epidrift.models.expressions.layout import Array
from epidrift.progress import announced


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """`state` is NaN where a state only counts. Conserved totals have no eigenvalue here."""

    state: dict[str, float]
    eigenvalues: Array

    @property
    def stable(self) -> bool:
        return bool(self.eigenvalues.real.max() < -1e-9 * np.abs(self.eigenvalues).max())


@announced("seeking equilibria")
def endemic_equilibria(infection: Infection, t: float, disease_free: Array) -> list[Equilibrium]:
    """Those found from many guesses, with the start's totals, in order of infection."""
    linear, values, labels = infection.linear, infection.values, infection.model.states
    equilibria = []
    for x in _roots(infection, t, disease_free):
        resting = list(linear.feeders)
        for group in _downstream(infection):
            if (found := _completed(infection, t, x, group, resting)) is not None:
                x, resting = found, sorted([*resting, *group])
        totals = linear.balance.totals(resting, np.array([t]), values)
        basis = scipy.linalg.null_space(totals) if len(totals) else np.eye(len(resting))
        jacobian = linear.jacobian_at(t, x, values)[np.ix_(resting, resting)]
        state = np.where(np.isin(np.arange(len(x)), resting), x, np.nan).tolist()
        eigenvalues = np.sort_complex(np.linalg.eigvals(basis.T @ jacobian @ basis))[::-1]
        equilibria.append(Equilibrium(dict(zip(labels, state, strict=True)), eigenvalues))
    return equilibria


def _reach(infection: Infection) -> Array:
    """Whether each state's drift depends on each state, directly or through others."""
    equations = infection.linear.equations
    inputs = [[x in entry.free_symbols for x in equations.x] for entry in equations.drift]
    return np.isfinite(shortest_path(np.array(inputs, float), unweighted=True))


def _downstream(infection: Infection) -> list[list[int]]:
    """The states that feed nothing, in groups that feed each other, the sources first."""
    reach, feeders = _reach(infection), infection.linear.feeders
    idle = sorted((i for i in range(len(reach)) if i not in feeders), key=lambda i: reach[i].sum())
    groups = (tuple(np.flatnonzero(reach[i] & reach[:, i]).tolist()) for i in idle)
    return [list(group) for group in dict.fromkeys(groups)]


def _completed(
    infection: Infection, t: float, x: Array, group: list[int], resting: list[int]
) -> Array | None:
    """With a group of such states at rest, unless they only count."""
    linear, values = infection.linear, infection.values
    jacobian = linear.jacobian_at(t, x, values)[group]
    if not jacobian[:, group].any() or np.delete(jacobian, [*group, *resting], axis=1).any():
        return None
    return settle(
        lambda z: (linear.drift_at(t, z, values), linear.jacobian_at(t, z, values)), x, group, 1e-14
    )


def _roots(infection: Infection, t: float, disease_free: Array) -> list[Array]:
    """States that the infection cannot move, such as a rate that reverts to its mean, stay put."""
    linear, values, start = infection.linear, infection.values, infection.model.sde.start
    moved = _reach(infection)[:, infection.infected].sum(axis=1)
    active = [i for i in linear.feeders if moved[i]]
    scale = max(np.abs(start[active]).max(), np.abs(disease_free[active]).max()) or 1.0
    totals, infected = (
        linear.balance.totals(active, np.array([t]), values),
        np.isin(active, linear.infected),
    )
    signed = disease_free[active] < 0

    def whole(part: Array) -> Array:
        x = disease_free.copy()
        x[active] = part
        return x

    def drift(x: Array) -> Array:
        return linear.drift_at(t, whole(x), values)[active]

    def jacobian(x: Array) -> Array:
        return linear.jacobian_at(t, whole(x), values)[np.ix_(active, active)]

    def residual(z: Array) -> Array:
        x = scale * z
        # Dividing by the infection removes the disease-free roots, which draw most guesses.
        rates = drift(x) / np.where(infected, x[infected].sum(), scale)
        return np.nan_to_num([*rates, *totals @ (z - start[active] / scale)], nan=1e100)

    def slopes(z: Array) -> Array:
        x = scale * z
        divisors = np.where(infected, x[infected].sum(), scale)
        quotient = jacobian(x) - np.outer(drift(x) * infected / divisors, infected)
        return np.nan_to_num(np.vstack([scale * quotient / divisors[:, None], totals]))

    found: list[Array] = []
    generator = np.random.default_rng(0)
    for depth, reach in itertools.product(np.linspace(0.3, 5, 16), (1, 1, 10, 100)):
        guess = reach * 10 ** generator.uniform(-depth * np.where(infected, 1, 0.4), 0)
        with np.errstate(all="ignore"):
            root = scipy.optimize.root(
                residual, guess, jac=slopes, method="lm", options={"maxiter": 100}
            ).x
            x = scale * np.where(np.abs(root) < 1e-13, 0, root)
            flows = np.abs(jacobian(x)) @ np.abs(x)
            balanced = (np.abs(drift(x)) <= 1e-8 * flows).all()
        kept = np.allclose(totals @ x, totals @ start[active], atol=1e-8 * scale)
        endemic = (signed | (x >= 0)).all() and x[infected].max() > 1e-8 * scale
        known = any(np.allclose(x, other, rtol=1e-5, atol=1e-10 * scale) for other in found)
        if balanced and kept and endemic and not known:
            found.append(x)

    return [whole(x) for x in sorted(found, key=lambda x: x[infected].sum())]
