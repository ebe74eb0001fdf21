"""Where each gain of an infected state comes from.

There are three answers. An uninfected state loses it, as S loses β S I: that state is a *donor*,
and the gain is a *contact*. Or the infected state that it is proportional to loses it, as E loses
the κ E of I′: the gain is a *transfer*. Or nobody loses it, as with births and shedding.

A transition names its origin. In a drift, the answer is read from the pieces that are alike.
"""

import math
from collections import defaultdict
from functools import cached_property

import numpy as np
import sympy

from epidrift.experiments.threshold.reproduction.pieces import SAME_RATE, SPREAD, Piece, PieceTable
from epidrift.models.expressions.symbols import parameters_in


class Flows(PieceTable):
    """The pieces of a model, with the rules that pair each gain with a loss."""

    def origin(self, piece: Piece) -> int | None:
        """The state that a piece's transition leaves. None for a birth, and in a plain drift."""
        jumps = self.linear.equations.transitions
        return None if piece.jump is None else self.linear.origin_of(jumps[piece.jump])

    def outflows(self, gain: Piece) -> list[Piece]:
        """The losses that may supply a gain: for κ E in I′, the −κ E and −μ E of E′."""
        return self.losses(self.alike_in(gain.column, gain))

    # From an uninfected state

    def donors(self, gain: Piece) -> list[int]:
        """The uninfected states that lose what a piece gains."""
        if gain.jump is not None:
            origin = self.origin(gain)
            return [] if origin is None or self.is_infected(origin) else [origin]
        rows = {piece.row for piece in self.alike(gain)} & self.feeders
        return [row for row in sorted(rows) if not self.is_infected(row) and self._gives(row, gain)]

    def _gives(self, state: int, gain: Piece) -> bool:
        """Whether an uninfected state loses a like piece, and that loss is this flow.

        A gain that needs uninfected states comes from one of them. One that needs none must be
        lost exactly: the −v I in V′ = v (1 − I − V) is no flow from V to I.
        """
        alike = self.alike_in(state, gain)
        if self.rate(*alike) >= 0 and self.gains(alike):
            return False
        needed = self.needs(gain.monomial)
        return state in needed if needed else any(self.cancel([gain], [piece]) for piece in alike)

    @cached_property
    def contacts(self) -> list[Piece]:
        """The gains that come from contact with the uninfected."""
        return [gain for gain in self.inflows if self._is_contact(gain)]

    def _is_contact(self, gain: Piece) -> bool:
        """Whether a gain has a donor, or at least needs an uninfected state and is no transfer.

        The second is for models that do not deplete their susceptibles.
        """
        if not self.needs(gain.monomial):
            return bool(self.donors(gain)) and not self.is_exact_transfer(gain)
        if self.donors(gain):
            return True
        if gain.jump is not None:
            return not self.is_exact_transfer(gain)
        outflows = self.outflows(gain)
        supplied = outflows and self.covers(outflows, self.gains(self.alike_in(gain.row, gain)))
        return not (supplied or self._is_routed_share(gain))

    @cached_property
    def donors_of_state(self) -> dict[int, set[int]]:
        """For each infected state that contacts with a donor enter, those donors."""
        found: dict[int, set[int]] = {}
        for gain in self.contacts:
            if donors := self.donors(gain):
                found.setdefault(gain.row, set()).update(donors)
        return found

    # From an infected state

    def is_transfer(self, gain: Piece) -> bool:
        """Whether the state of a gain's column loses it, perhaps as a share of a larger flow."""
        if self.is_exact_transfer(gain):
            return True
        if gain.jump is not None or gain.column in (gain.row, SPREAD):
            return False
        if self._is_routed_share(gain):
            return True
        outflows = self.outflows(gain)
        if gain.symbols and any(loss.symbols for loss in outflows):
            # A share of a flow has that flow's parameter, as q γ I has that of −γ I.
            named_alike = any(gain.symbols & loss.symbols for loss in outflows)
            return named_alike and self.covers(outflows, [gain])
        return self._is_share_by_its_size(gain)

    def is_exact_transfer(self, gain: Piece, by_name: bool = False) -> bool:
        """Whether the state of a gain's column loses just this, or just this and its like.

        So κ E is one if E′ has −κ E, and so are the two branches q κ E and (1 − q) κ E. With
        `by_name`, a gain and a loss whose parameters only happen to be equal do not pair.
        """
        if gain.jump is not None:
            return self.is_infected(self.origin(gain))
        if gain.column == SPREAD:
            return gain in self._movements

        def pairs_with(loss: Piece) -> bool:
            if by_name and gain.symbols and loss.symbols:
                return bool(gain.coefficient == -loss.coefficient)
            return self.cancel([gain], [loss])

        outflows = self.outflows(gain)
        arrivals = [each for each in self.gains(self.alike(gain)) if self.is_infected(each.row)]
        elsewhere = [each for each in arrivals if each.row != gain.column]
        if gain in elsewhere and any(map(pairs_with, outflows)):
            return True
        # One branch may return to the state itself, as when treatment fails.
        returning = [each for each in arrivals if each.row == gain.column]
        branchings = [elsewhere, *([*elsewhere, each] for each in returning)]
        return any(
            self._adds_up(branches, outflows)
            for branches in branchings
            if gain in branches and len(branches) > 1
        )

    def _adds_up(self, gains: list[Piece], losses: list[Piece]) -> bool:
        """Whether some gains add up to one of these losses, or to all of them."""
        return self.cancel(gains, losses) or any(self.cancel(gains, [loss]) for loss in losses)

    def _is_share_by_its_size(self, gain: Piece) -> bool:
        """Whether a gain is a share of an outflow, where the rates are numbers without names.

        States that feed nothing give the evidence. If one of them, such as D, takes the rest of
        the outflow, the gain is a share of it. If one, such as R, takes all of it, nothing is left
        for the gain. Otherwise it is a share if the outflow is large enough.
        """
        outflows = self.outflows(gain)
        gains = self.gains(self.alike(gain))
        in_feeders = [each for each in gains if each.row in self.feeders]
        in_others = [each for each in gains if each.row not in self.feeders]
        if any(self._adds_up([*in_feeders, rest], outflows) for rest in in_others):
            return True
        if any(self._adds_up([whole], outflows) for whole in in_others):
            return False
        return bool(outflows) and self.covers(outflows, in_feeders)

    def _is_routed_share(self, gain: Piece) -> bool:
        """Whether the uninfected state in a gain only steers a transfer, and infects nobody.

        Say a share A of cases is isolated: Q′ has γ I A, and R′ has γ I (1 − A). The gain needs A,
        as a contact would. But another state loses its like, and gains the whole flow γ I.
        """
        whole_flows = {
            gain.monomial / self.linear.equations.x[i] for i in self.needs(gain.monomial)
        }
        losers = {loss.row for loss in self.losses(self.alike(gain))} - {gain.row, gain.column}
        return any(
            piece.monomial in whole_flows and not self.needs(piece.monomial)
            for row in losers
            for piece in self.gains(self.at(row, gain.column))
        )

    @cached_property
    def _movements(self) -> set[Piece]:
        """The long sums by which an array of states gains from each just what that one loses.

        An array's sums are tried all together, and then by their parameters, since one matrix may
        be of movement and another of contact.
        """
        equations = self.linear.equations
        groups: dict[tuple[int, object], list[Piece]] = defaultdict(list)
        for gain in filter(self.may_be_movement, self.inflows):
            array = equations.states.owner(gain.row)[0]
            places = parameters_in([gain.coefficient, gain.monomial]).values()
            matrices = frozenset(equations.parameters.owner(place)[0] for place in places)
            groups[array, matrices].append(gain)
            groups[array, "all"].append(gain)

        found: set[Piece] = set()
        for gains in set(map(tuple, groups.values())):
            total = sympy.Add(*(gain.coefficient * gain.monomial for gain in gains))
            (taken,) = np.nan_to_num(self.linear.slopes_of([total])(*self.point)).mean(axis=0)
            if all(map(self._can_lose, self.infection.infected, taken)):
                found.update(gains)
        return found

    def _can_lose(self, state: int, rate: float) -> bool:
        """Whether a rate is 0, or one of a state's own losses, or all of them together."""
        losses = self.losses(self.at(state, state))
        lost = [0.0, -self.rate(*losses), *(-self.rate(loss) for loss in losses)]
        return any(math.isclose(rate, each, rel_tol=SAME_RATE) for each in lost)
