"""The time at which a chain first reaches some nodes.

With A as in `resolvent`, among the nodes on the way, and h their rates of arriving, the moments of
that time T are E[Tᵏ; it arrives] = k! p A^−(k+1) h. This is Kolmogorov's backward equation.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import integrate

from epidrift.experiments.distributions.chains.chain import Chain, closed_classes, stopped
from epidrift.experiments.distributions.chains.evolution import evolve
from epidrift.experiments.distributions.chains.resolvent import SLOWEST, resolvent
from epidrift.experiments.distributions.laws import Answer, PassageTime, UnfitError
from epidrift.models.expressions.layout import Array

_INTERVALS = 64  # of Simpson's rule, in each stretch of time
_MOST_STRETCHES = 6  # Each is twice as long as the last.
_ALL_BUT_NONE = 1e-10  # The probability of still being on the way, at which a passage is over.


def passage_time(chain: Chain, watched: Array, reached: Array, span: float) -> Answer[PassageTime]:
    """The first passage to the nodes that are `reached`, where a quantity has the values `watched`.

    `span` is the time over which varying rates are followed at first.
    """
    sinks = len(chain.start) - chain.size
    arrived, moving = np.pad(reached, (0, sinks)), chain.rates
    chain = replace(chain, rates=lambda t: stopped(moving(t), arrived))
    p, elapsed, moments, error = _while_rates_vary(chain, arrived, span)
    cdf = functools.partial(_cdf, chain, arrived)
    if math.isinf(chain.steady_from):
        time = _from_moments(*moments, unit=1.0, cdf=cdf)
        return Answer(time, error + p[: chain.size][~reached].sum(), lost=p[chain.size :])

    rates = chain.steady_rates
    on_the_way = np.pad(~reached & ~_never_leaving(chain, watched), (0, sinks))
    ways = rates[on_the_way]
    chain.require_factorisable(ways[:, on_the_way])
    solve = resolvent(ways[:, on_the_way], ways[:, ~on_the_way].sum(axis=1) + SLOWEST)
    times = solve(p[on_the_way])

    # In units of the time on the way, since its square may overflow.
    unit = times.sum() + elapsed or 1.0
    arriving, delay = ways[:, arrived].sum(axis=1), elapsed / unit
    first = solve(times / unit)
    chance, mean, square = (each @ arriving for each in (times, first, 2 * solve(first / unit)))
    later = chance, mean + delay * chance, square + 2 * delay * mean + delay**2 * chance
    time = _from_moments(*(moments * (1 / unit) ** np.arange(3) + later), unit=unit, cdf=cdf)

    ends = p + times @ ways
    if (trapped := SLOWEST * times.sum()) > _ALL_BUT_NONE * time.probability:
        is_sure = not ways[:, ~on_the_way & ~arrived].nnz  # There is nowhere else to end.
        probability = time.probability + (trapped if is_sure else 0)
        time, error = PassageTime(probability, math.inf, math.inf, cdf), 0.0 if is_sure else trapped
    visits = np.zeros(chain.size)
    visits[on_the_way[: chain.size]] = times
    return Answer(time, error, lost=ends[chain.size :], visits=[visits])


def _never_leaving(chain: Chain, watched: Array) -> Array:
    """The nodes of the closed classes, from which no level will be reached any more.

    A class that has moves to a sink counts only if the quantity stands still while it moves about.
    """
    size = chain.size
    labels, closed = closed_classes(chain.steady_rates[:size, :size])
    origins, targets = chain.steady_rates[:size, :size].nonzero()
    is_still = np.isin(labels, labels[origins]) & ~np.isin(
        labels, labels[origins[watched[origins] != watched[targets]]]
    )
    has_exit = np.isin(labels, labels[chain.steady_rates[:size, size:].nonzero()[0]])
    return np.asarray(closed & (is_still | ~has_exit))


def _while_rates_vary(
    chain: Chain, arrived: Array, span: float
) -> tuple[Array, float, Array, float]:
    """Follow a chain until its rates are steady or, if they never are, until it has arrived.

    It gives the probabilities then, the time taken, E[Tᵏ; it has arrived] for k = 0, 1 and 2, and
    the error. The moments are integrals of the distribution function, by Simpson's rule.
    """
    p, elapsed, error = chain.start, 0.0, 0.0
    integrals, rougher = np.zeros((2, 2))  # of F(t) and of t F(t)
    varying = chain.steady_from - chain.t_start
    for stretch in range(_MOST_STRETCHES):
        waiting = p[: chain.size] @ ~arrived[: chain.size]
        if elapsed == varying or (math.isinf(varying) and waiting < _ALL_BUT_NONE):
            break
        is_last = stretch == _MOST_STRETCHES - 1 and math.isfinite(varying)
        end = varying if is_last else min(varying, elapsed + span * 2**stretch)
        t, chances = np.linspace(elapsed, end, _INTERVALS + 1), [p @ arrived]
        for early, late in chain.t_start + np.column_stack([t[:-1], t[1:]]):
            p, step_error = evolve(chain, p, early, late)
            chances.append(p @ arrived)
            error += step_error
        integrands = np.array([chances, t * chances])
        integrals += integrate.simpson(integrands, x=t)
        rougher += integrate.simpson(integrands[:, ::2], x=t[::2])
        elapsed = end
    if math.isinf(varying) and p[: chain.size] @ ~arrived[: chain.size] >= _ALL_BUT_NONE:
        raise UnfitError(f"its rates never stop changing, and it may take longer than {elapsed:g}")
    chance = p @ arrived
    moments = chance * elapsed ** np.arange(3) - np.append(0, integrals * [1, 2])
    if moments[1] > 0:
        error += (np.abs(integrals - rougher) * [1, 2] / moments[1:]).max()
    return p, elapsed, moments, error


def _from_moments(
    chance: float, first: float, second: float, *, unit: float, cdf: Callable[[Array], Array]
) -> PassageTime:
    """The time, from E[Tᵏ; it arrives] for k = 0, 1 and 2, in some `unit`."""
    if not chance:
        return PassageTime(0.0, math.inf, math.nan, cdf)
    mean, variance = first / chance, second / chance - (first / chance) ** 2
    sd = math.sqrt(max(variance, 0))
    return PassageTime(min(float(chance), 1.0), float(unit * mean), float(unit * sd), cdf)


def _cdf(chain: Chain, arrived: Array, elapsed: Array) -> Array:
    """The probability of having arrived by each of some ascending times since the start."""
    p, now, chances = chain.start, chain.t_start, []
    for t in chain.t_start + elapsed:
        p, _ = evolve(chain, p, now, t)
        now = t
        chances.append(p @ arrived)
    return np.minimum(chances, 1.0)
