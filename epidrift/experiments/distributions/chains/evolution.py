"""Kolmogorov's forward equation dp/dt = p Q, for a chain with the generator Q.

A short time is crossed by uniformisation (Jensen 1953), which only adds positive terms. A long one
takes implicit steps, whose cost does not grow with the rates. Rates that vary take Magnus steps,
each of which is two such exponentials. Either kind of step is halved until the law settles.
"""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np
from scipy import special
from scipy.sparse import csr_array, diags_array

from epidrift.engine.parallel import checkpoint
from epidrift.experiments.distributions.chains.chain import Chain
from epidrift.experiments.distributions.chains.resolvent import resolvent
from epidrift.experiments.distributions.laws import UnfitError
from epidrift.models.expressions.layout import Array

Propagator = Callable[[Array], Array]
"""From the probabilities at one time to those at a later one."""

_JUMPS_PER_STEP = 128
"""Implicit steps are tried while each spans so many jumps of the uniformised chain. With all the
longer steps that were tried before them, they then cost a little less than uniformisation."""
_MOST_PRODUCTS = 4e10
"""Multiplications of a rate by a probability, in one call. They take about half a minute."""
_PRODUCTS_IN_A_CALL = 5000  # What Python adds to each product of the matrix and a vector.
_POISSON_SDS, _POISSON_EXTRA = 12, 40  # So many terms past its mean leave under 1e-30 of the law.

_STAGES = 8
_POLE = special.roots_laguerre(_STAGES)[0][3]
"""With this pole the approximation is L-stable and of order 8 (Hairer and Wanner 1996, IV.6)."""
_LAGUERRE = special.eval_laguerre(np.arange(_STAGES), _POLE)

_GAUSS_NODES = 1 / 2 + np.array([-1, 1]) * math.sqrt(3) / 6
_MAGNUS_WEIGHTS = 1 / 2 + np.array([1, -1]) * math.sqrt(3) / 3

_MAGNUS_TOLERANCE = 1e-6  # Tighter would take hundreds of steps in every cycle of a season.

_MOST_STEPS = 4096
_FEW_STATES, _NEVER_VISITED = 2**15, 1e-20  # Among more states, those so unlikely are left out.
_LEAST_PROBABILITY = 1e-12  # Smaller ones are not followed in relative terms.
_UNDERFLOWING, _FLUSH_EVERY = 1e-280, 16  # Subnormal floats would slow each product tenfold.


def evolve(chain: Chain, p: Array, begin: float, end: float) -> tuple[Array, float]:
    """The probabilities at `end` from those at `begin`, and a bound on the error of any sum."""
    forcing, error = chain.forcing, 0.0
    knots, longest_step = np.array([chain.steady_from]), math.inf
    if forcing and end > begin:
        timing = forcing.timing(end)
        knots = np.concatenate([knots, timing.jumps, timing.landmarks])
        longest_step = timing.resolution
    knots = np.union1d([begin, end], knots[(begin < knots) & (knots < end)])
    for early, late in itertools.pairwise(knots.tolist()):
        if forcing and early < forcing.until and not forcing.is_stepwise:
            p, change = _with_varying_rates(chain, p, early, late, longest_step)
        else:
            p, change = _with_constant_rates(
                chain, p, chain.rates((early + late) / 2), late - early
            )
        error += change
    return p, error


def _with_varying_rates(
    chain: Chain, p: Array, begin: float, end: float, longest_step: float
) -> tuple[Array, float]:
    magnus = functools.partial(_magnus_steps, chain, p, begin, end)
    fewest = max(math.ceil((end - begin) / longest_step), 1)
    if not (found := _settled(magnus, fewest, fewest + _MOST_STEPS, _MAGNUS_TOLERANCE)):
        raise UnfitError(f"its rates vary too much for {_MOST_STEPS:,} steps of time")
    return found


def _with_constant_rates(
    chain: Chain, p: Array, rates: csr_array, span: float
) -> tuple[Array, float]:
    visited, neglected = np.ones(len(p), bool), 0.0
    if len(p) > _FEW_STATES and _worthwhile_steps(chain, rates, span):
        # A box has corners that are never seen, with its fastest rates. The expected visits by a
        # random time of mean `span`, times e, bound the probability of a visit within `span`.
        visits = math.e * implicit_euler(rates, span)(p) * (rates.sum(axis=1) * span + 1)
        visited = visits > _NEVER_VISITED
        rates, neglected = rates[visited][:, visited], visits[~visited].sum()
    implicit = functools.partial(_implicit_steps, rates, p[visited], span)
    found = _settled(implicit, 1, _worthwhile_steps(chain, rates, span), chain.tolerance)
    later = np.zeros_like(p)
    later[visited], change = found or (_uniformised(rates, span, p[visited]), 0.0)
    return later, change + neglected


def _worthwhile_steps(chain: Chain, rates: csr_array, span: float) -> float:
    """The most implicit steps that are cheaper than uniformisation."""
    steps = min(rates.sum(axis=1).max() * span / _JUMPS_PER_STEP, _MOST_STEPS)
    return steps if steps >= 1 and chain.can_factorise(rates) else 0


def _settled(
    in_steps: Callable[[int], Array], fewest: int, most: float, tolerance: float
) -> tuple[Array, float] | None:
    """The law once doubling the steps no longer changes it, and the total change that is left.

    The change is measured as by χ². That bounds the change in any probability P by tolerance · √P,
    and so keeps the small ones right. None if it takes more than the `most` steps.
    """
    doublings = itertools.takewhile(
        lambda steps: steps <= most, (fewest << k for k in itertools.count())
    )
    for coarse, fine in itertools.pairwise(map(in_steps, doublings)):
        change = np.abs(fine - coarse)
        if (change**2 / (np.abs(fine) + _LEAST_PROBABILITY)).sum() <= tolerance**2:
            return fine.clip(0), float(change.sum() - fine.clip(max=0).sum())
    return None


def _uniformised(rates: csr_array, span: float, p: Array, repeats: int = 1) -> Array:
    """p exp(Q span), as a Poisson mixture of the steps of a chain in discrete time.

    It is refused if it would take too long, when done `repeats` times.
    """
    leaving = rates.sum(axis=1)
    if not (pace := leaving.max()):
        return p
    jumps = pace * span
    terms = jumps + _POISSON_SDS * math.sqrt(jumps) + _POISSON_EXTRA
    if repeats * terms * (rates.nnz + len(p) + _PRODUCTS_IN_A_CALL) > _MOST_PRODUCTS:
        raise UnfitError(f"its {len(p):,} states would take too long to follow for such a time")
    counts = np.arange(math.ceil(terms))
    weights = np.exp(special.xlogy(counts, jumps) - jumps - special.gammaln(counts + 1))
    step = ((rates + diags_array(pace - leaving)) / pace).T.tocsr()
    mixture = np.zeros_like(p)
    for count, weight in enumerate(weights / weights.sum()):
        if count % _FLUSH_EVERY == 0:
            checkpoint()
            p = np.where(np.abs(p) < _UNDERFLOWING, 0.0, p)
        if weight > _UNDERFLOWING:
            mixture += weight * p
        p = step @ p
    return mixture


def implicit_euler(rates: csr_array, dt: float) -> Propagator:
    """The step p (1 − Q dt)⁻¹, which keeps probabilities positive."""
    solve = resolvent(rates, np.full(rates.shape[0], 1 / dt))
    return lambda p: solve(p / dt)


def _implicit_steps(rates: csr_array, p: Array, span: float, steps: int) -> Array:
    """Steps of Nørsett's (1974) rational approximation of exp(Q dt), which has one real pole.

    With W an implicit Euler step of dt / x, exp(Q dt) = W Σ_k L_k(x) (1 − W)^k, in the Laguerre
    polynomials L_k. So one factorisation serves all stages of all steps.
    """
    euler = implicit_euler(rates, span / steps / _POLE)
    for _ in range(steps):
        checkpoint()
        term = p = euler(p)
        for coefficient in _LAGUERRE[1:]:
            term = term - euler(term)
            p = p + coefficient * term
    return p


def _magnus_steps(chain: Chain, p: Array, begin: float, end: float, steps: int) -> Array:
    """Steps of the commutator-free Magnus method of order 4 (Blanes and Moan 2006)."""
    dt = (end - begin) / steps
    for step in range(steps):
        early, late = map(chain.rates, begin + (step + _GAUSS_NODES) * dt)
        for of_early, of_late in _MAGNUS_WEIGHTS, _MAGNUS_WEIGHTS[::-1]:
            # A rate that rises from zero is extrapolated below it, by less than the step's error.
            rates = (of_early * early + of_late * late).maximum(0)
            if _worthwhile_steps(chain, rates, dt / 2):
                p = _implicit_steps(rates, p, dt / 2, 1)
            else:
                p = _uniformised(rates, dt / 2, p, repeats=2 * steps)
    return p
