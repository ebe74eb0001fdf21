"""The expected time that a leaking Markov chain spends in each state, to full relative accuracy.

With R the rates between the states, those times u solve u A = p, where A = diag(R 1 + leak) − R.
A is an M-matrix, so Gaussian elimination needs no pivoting, and subtracts only on the diagonal.
Where the chain is trapped for long, that subtraction loses the leak: a mean time of 1e31 needs a
pivot of 1e-31, from terms of order 1.

Grassmann, Taksar and Heyman (1985) find a pivot by adding up the ways out instead. Here that is
done for one state in each trap. With those taken out the chain soon ends, and SuperLU is accurate.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import splu

from epidrift.engine.parallel import checkpoint
from epidrift.experiments.distributions.chains.chain import classes
from epidrift.experiments.distributions.laws import UnfitError
from epidrift.models.expressions.layout import Array

Resolvent = Callable[[Array], Array]
"""From the probabilities at the start to the expected time in each state."""

SLOWEST = 1e-280
"""A leak that changes nothing, but makes every time finite. Floats end soon after it."""
_ACCURACY, _ACCURACY_PER_STATE = 1e-11, 1e-13
"""The relative error that rounding may leave. It grows with a chain that has no trap at all."""
_MOST_TRAPS = 8
_SURE_LEAK = 1e-13  # of a state's rates: it is just large enough to survive rounding


def resolvent(rates: csr_array, leak: Array, traps_left: int = _MOST_TRAPS) -> Resolvent:
    """The solver for a chain that also leaves each state, for good, at the rate `leak` > 0."""
    checkpoint()
    leaving = rates.sum(axis=1) + leak
    try:
        solve = _factorised(rates, leaving)
        # From every state the chain leaks in the end, so A⁻¹ leak is 1.
        error = np.abs(solve(leak, "T") - 1).max(initial=0)
        if error <= _ACCURACY + _ACCURACY_PER_STATE * len(leak):
            return lambda start: solve(start, "N")
    except RuntimeError:  # A pivot was lost altogether.
        pass
    if not traps_left:
        raise UnfitError(f"it has over {_MOST_TRAPS} regions in which it is all but trapped")
    visits = _factorised(rates, leaving * (1 + _SURE_LEAK))(np.ones_like(leak), "N") * leaving
    return _with_last_pivot(rates, leak, int(visits.argmax()), traps_left - 1)


def _factorised(rates: csr_array, leaving: Array) -> Callable[[Array, str], Array]:
    """SuperLU's solver for u A = b, with "N", or for A v = b, with "T"."""
    labels = classes(rates)
    # A chain that never returns is triangular in the order of its classes, and gets no fill.
    is_acyclic = labels.max(initial=-1) + 1 == len(labels)
    order = labels.argsort() if is_acyclic else np.arange(len(labels))
    matrix = (diags_array(leaving) - rates).tocsr()
    factors = splu(
        (matrix[order][:, order] if is_acyclic else matrix).T,
        permc_spec="NATURAL" if is_acyclic else "MMD_AT_PLUS_A",
        diag_pivot_thresh=0,
        relax=1,
        options={"SymmetricMode": True, "Equil": False},
    )
    if is_acyclic:
        return lambda b, side: factors.solve(b[order], side)[labels]
    return factors.solve


def _with_last_pivot(rates: csr_array, leak: Array, trap: int, traps_left: int) -> Resolvent:
    """Block elimination with one state last, whose pivot is its rate of leaving for good."""
    others = np.arange(len(leak)) != trap
    into, out_of = rates[:, [trap]].toarray()[others, 0], rates[[trap]].toarray()[0, others]
    until_trap = resolvent(rates[others][:, others], leak[others] + into, traps_left)
    excursions = until_trap(out_of)
    pivot = leak[trap] + excursions @ leak[others]

    def solve(start: Array) -> Array:
        before = until_trap(start[others])
        in_trap = (start[trap] + before @ into) / pivot
        return np.insert(before + in_trap * excursions, trap, in_trap)

    return solve
