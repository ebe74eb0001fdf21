"""Equilibria with infection, of the model without its noise, and their stability."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.optimize

from epidrift.experiments.threshold.disease_free import DiseaseFree
from epidrift.experiments.threshold.forcing import population
from epidrift.models.formulas.layout import Array


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """`state` is NaN where a state only counts. Conserved totals have no eigenvalue here."""

    state: dict[str, float]
    eigenvalues: Array

    @property
    def stable(self) -> bool:
        return bool(self.eigenvalues.real.max() < -1e-9 * np.abs(self.eigenvalues).max())


def endemic_equilibria(free: DiseaseFree, t: float, disease_free: Array) -> list[Equilibrium]:
    """Those found from many guesses, with the start's totals, in order of infection."""
    model, linear = free.model, free.linear
    scale = max(population(model), np.abs(disease_free).max())
    slopes = np.nan_to_num(linear.jacobian_at(*free.probes(infection=True), model.sde.values))
    active = np.flatnonzero(slopes.any(axis=(0, 1)))
    totals, infected = free.totals(list(active), infection=True), np.isin(active, linear.infected)
    if not infected.any():
        return []

    def whole(part: Array, rest: float = 0.0) -> Array:
        x = np.full(len(model.states), rest)
        x[active] = part
        return x

    def drift(x: Array) -> Array:
        return linear.drift_at(t, whole(x), model.sde.values)[active]

    def jacobian(x: Array) -> Array:
        return linear.jacobian_at(t, whole(x), model.sde.values)[np.ix_(active, active)]

    def residual(z: Array) -> Array:
        x = scale * z
        # Dividing by the infection removes the disease-free roots, which draw most guesses.
        rates = drift(x) / np.where(infected, x[infected].sum(), scale)
        return np.nan_to_num([*rates, *totals @ (z - model.sde.start[active] / scale)], nan=1e100)

    found: list[Array] = []
    generator = np.random.default_rng(0)
    for depth, reach in itertools.product(np.linspace(0.3, 5, 16), (1, 1, 10, 100)):
        guess = reach * 10 ** generator.uniform(-depth * np.where(infected, 1, 0.4), 0)
        with np.errstate(all="ignore"):
            root = scipy.optimize.root(residual, guess, method="lm", options={"maxiter": 600}).x
            x = scale * np.where(np.abs(root) < 1e-13, 0, root)
            flows = np.abs(jacobian(x)) @ np.abs(x)
            balanced = (np.abs(drift(x)) <= 1e-8 * flows).all()
        kept = np.allclose(totals @ x, totals @ model.sde.start[active], atol=1e-8 * scale)
        endemic = (x >= 0).all() and x[infected].max() > 1e-8 * scale
        known = any(np.allclose(x, other, rtol=1e-5, atol=1e-10 * scale) for other in found)
        if balanced and kept and endemic and not known:
            found.append(x)

    basis = scipy.linalg.null_space(totals) if len(totals) else np.eye(len(active))
    return [
        Equilibrium(
            dict(zip(model.states, whole(x, np.nan).tolist(), strict=True)),
            np.sort_complex(np.linalg.eigvals(basis.T @ jacobian(x) @ basis))[::-1],
        )
        for x in sorted(found, key=lambda x: x[infected].sum())
    ]
