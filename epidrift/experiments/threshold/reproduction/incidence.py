"""The incidence: the pieces that together make up transmission.

Multiplied out, one rate of infection is several pieces. β (1 − u) S I is a contact and a loss that
*reduces* it, and both belong in F. In β I (1 − I) the susceptible are no state of their own. They
are an implicit *pool*, which shows only by the term −β I² that *depletes* it.

Pieces that came out of one bracket likely belong together. But a bracket may also join transmission
to something else, as in I (β − γ − β I), so each rule can be applied with or without `by_brackets`.
"""

import functools

import sympy
from sympy import Expr

from epidrift.experiments.threshold.reproduction.flows import Flows
from epidrift.experiments.threshold.reproduction.pieces import SAME_RATE, Piece


def incidence(flows: Flows, by_brackets: bool) -> set[Piece]:
    """The contacts, the gains from implicit pools, and the losses that reduce either."""
    pooled = [each for gain in flows.inflows for each in _from_pool(flows, gain, by_brackets)]
    return with_reductions(flows, [*flows.contacts, *pooled], by_brackets)


# Implicit pools


def _from_pool(flows: Flows, gain: Piece, by_brackets: bool) -> list[Piece]:
    """The pieces of a gain from an implicit pool, or nothing if it is none.

    A gain draws on a pool if its state also loses that same monomial times itself: β I in E′, with
    −β I E. If both came out of a bracket, so do the pool's other pieces, such as −β I R.
    """
    if flows.origin(gain) is not None:
        return []
    depleting = _numerator(gain.monomial) * flows.linear.equations.x[gain.row]
    for depletion in flows.losses(flows.at(gain.row, None)):
        depletes = _numerator(depletion.monomial) == depleting and depletion.jump == gain.jump
        if not depletes or _is_limited_transfer(flows, gain, depletion):
            continue
        if by_brackets and depletion.brackets:
            if gain.brackets >= depletion.brackets:
                peers = flows.at(gain.row, gain.column)
                return [piece for piece in peers if piece.brackets >= depletion.brackets]
        elif gain.row not in flows.donors_of_state and _is_depleted_by(flows, gain, depletion):
            return [gain]
    return []


def _is_limited_transfer(flows: Flows, gain: Piece, depletion: Piece) -> bool:
    """Whether what looks like a pool only limits a transfer, as beds do in γ I (1 − H / K).

    The gain must be a transfer from another state, and show one of three further signs.
    """
    if gain.row == gain.column or not flows.is_transfer(gain):
        return False
    # Those who find no bed arrive somewhere else.
    overflows = bool(flows.gains(flows.alike(depletion)))
    # The gain has a parameter of the loss that supplies it.
    named_alike = any(gain.symbols & loss.symbols for loss in flows.outflows(gain))
    # The depletion is death by crowding, which grows with the state's own square too.
    square = flows.linear.equations.x[gain.row] ** 2
    crowded = any(_numerator(piece.monomial) == square for piece in flows.at(gain.row, None))
    return overflows or named_alike or (crowded and gain.column in flows.donors_of_state)


def _is_depleted_by(flows: Flows, gain: Piece, depletion: Piece) -> bool:
    """Whether, of the gains that −β I² / N could deplete, this one has the nearest coefficient.

    That is the one whose ratio to it has the fewest parameters, then one whose ratio is −1, and
    then the largest.
    """

    def distance(rival: Piece) -> tuple[int, bool, float]:
        ratio = depletion.coefficient / rival.coefficient
        return len(ratio.free_symbols), ratio != -1, -flows.rate(rival)

    peers = flows.gains(flows.at(gain.row, gain.column))
    rivals = [piece for piece in peers if _numerator(piece.monomial) == _numerator(gain.monomial)]
    return min(rivals, key=distance) is gain


@functools.lru_cache(maxsize=2**12)
def _numerator(monomial: Expr) -> Expr:
    """A monomial without its denominator, such as the N or S + I + R that scales a pool."""
    return sympy.fraction(monomial)[0]


# Reductions


def with_reductions(flows: Flows, new: list[Piece], by_brackets: bool) -> set[Piece]:
    """Some new infections, with the losses that reduce them, such as −β u S I and −β V I."""
    given, found = set(new), set(new)
    for gain in flows.gains(new):
        peers = (piece for piece in flows.at(gain.row, gain.column) if piece.jump == gain.jump)
        if gain.jump is not None:  # The pieces of one transition have one role.
            found.update(peers)
        else:
            reducing = (p for p in flows.losses(peers) if _reduces(flows, p, gain, by_brackets))
            found.update(loss for loss in reducing if not _reduces_other(flows, loss, given))

    # Those whom contact tracing takes out of one state's new infections are new in another.
    for loss in flows.losses(found):
        if loss.jump is None and flows.needs(loss.monomial):
            found.update(set(flows.alike(loss)).intersection(flows.inflows))
    return found


def _reduces(flows: Flows, loss: Piece, gain: Piece, by_brackets: bool) -> bool:
    """Whether a loss is part of a gain's transmission. Both are in one entry of the Jacobian.

    On the diagonal it could instead be recovery or death. The first rule that applies decides.
    """
    # Off the diagonal, a loss removes nobody: E cannot be left at a rate that is proportional to I.
    if loss.row != loss.column:
        return True

    # −β u S I beside β S I is a reduction if the infected would else gain more than donors lose.
    donors = flows.donors(gain)
    if loss.monomial == gain.monomial and flows.needs(gain.monomial):
        given = -sum(flows.rate(*flows.alike_in(row, gain)) for row in donors)
        gained = flows.rate(*set(flows.alike(gain)).intersection(flows.inflows))
        return gained > given * (1 + SAME_RATE)

    # −β A S I beside β S I needs the same donor. It is a reduction if that donor is spared it, or
    # if it is the gain times a further uninfected state.
    has_further_state = bool(flows.needs(loss.monomial / gain.monomial))
    if donors:
        shared = set(donors).intersection(flows.needs(loss.monomial))
        spared = any(flows.gains(flows.alike_in(row, loss)) for row in shared)
        return bool(shared) and (spared or has_further_state)

    # Without a donor: it came out of the gain's bracket, as −β V I does out of β I (1 − V).
    if by_brackets and gain.brackets:
        return loss.brackets >= gain.brackets

    # It has the gain's parameters and more, as −β u I has beside β I.
    if gain.symbols and gain.symbols < loss.symbols:
        return True

    # It stands for the immune, as −β V I does. Those whom V removed would arrive somewhere.
    return has_further_state and not flows.gains(flows.alike(loss))


def _reduces_other(flows: Flows, loss: Piece, new: set[Piece]) -> bool:
    """Whether a loss off the diagonal reduces a gain that is no new infection.

    Say I′ has β J + (1 − u) m J: infections by J, and arrivals from it. The loss −u m J belongs to
    m J. Of the like gains that are at least as large as the loss, it goes with the one whose ratio
    to it has the fewest parameters, then with one whose number matches, and then with a new one.
    """
    if loss.row == loss.column:
        return False

    def distance(gain: Piece) -> tuple[int, bool, bool]:
        number, rest = (loss.coefficient / gain.coefficient).as_coeff_Mul()
        return len(rest.free_symbols), number != -1, gain not in new

    gains = flows.gains(flows.alike_in(loss.row, loss))
    large_enough = [gain for gain in gains if flows.rate(gain, loss) >= 0]
    return bool(large_enough) and min(large_enough, key=distance) not in new
