"""The law of a chain as time goes to infinity, and its law given that it has not yet died."""

import numpy as np

from epidrift.experiments.distributions.chains.chain import Chain, closed_classes
from epidrift.experiments.distributions.chains.resolvent import SLOWEST, resolvent
from epidrift.experiments.distributions.laws import Answer
from epidrift.models.expressions.layout import Array

_MOST_ITERATIONS = 1000
_SETTLED = 1e-14  # A total change in the probabilities that is not far above their rounding.


def limit(chain: Chain, p: Array) -> Answer[Array]:
    """The probabilities of the nodes in the end, from `p`, whatever the classes of the chain.

    They are Abel's limit: the law at a random time that is as late as floats allow. In a closed
    class, moves to a sink are left out, since even the rarest would drain it in the end.
    """
    rates, size = chain.steady_rates, chain.size
    inside, exits = rates[:size, :size], rates[:size, size:]
    chain.require_factorisable(inside)
    labels, closed = closed_classes(inside)
    draining = exits.sum(axis=1) * ~closed
    solve = resolvent(inside, draining + SLOWEST)

    times = solve(p[:size])
    law, drained = times * SLOWEST * closed, (times * ~closed) @ exits
    if len(set(labels[closed])) == 1 and not draining.any():
        # There is only one place to end in, however long the way.
        error, law = 0.0, law if law.sum() > 1 / 2 else solve(closed / closed.sum()) * SLOWEST
    else:
        error = SLOWEST * times[~closed].sum()  # It is trapped on the way.
    law = law / (law.sum() or 1)

    # Within a class the start must be forgotten, which it is not between very deep wells.
    evenly = (np.bincount(labels, law) / np.bincount(labels))[labels]
    error += np.abs(solve(evenly) * SLOWEST - law).sum() / 2
    lost = p[size:] + drained + _about_to_leave(chain, law)
    return Answer(law, error, lost=lost, visits=[law, times * ~closed])


def quasi_stationary(chain: Chain, p: Array, alive: Array) -> Answer[Array]:
    """Yaglom's limit: the law in the long run, given that only `alive` nodes have been visited.

    It is the leading left eigenvector on those nodes, by inverse iteration from `p`.
    """
    size = chain.size
    from_alive = chain.steady_rates[:size, :size][alive]
    inside = from_alive[:, alive]
    chain.require_factorisable(inside)
    solve = resolvent(inside, from_alive[:, ~alive].sum(axis=1) + SLOWEST)

    survivors, error = p[:size][alive] / p[:size][alive].sum(), 1.0
    for iteration in range(1, _MOST_ITERATIONS + 1):
        following = solve(survivors)
        following /= following.sum()
        change, survivors = np.abs(following - survivors).sum(), following
        error = iteration * change  # This holds too where the changes fall only as 1 / n².
        if change <= _SETTLED:
            break
    law = np.zeros(size)
    law[alive] = survivors
    return Answer(law, error, lost=p[size:] + _about_to_leave(chain, law), visits=[law])


def _about_to_leave(chain: Chain, law: Array) -> Array:
    """For each sink, the probability of being at a node that has a move to it."""
    return np.asarray(law @ (chain.steady_rates[: chain.size, chain.size :] > 0))
