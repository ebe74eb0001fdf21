"""Whether two series count the same people.

Two groups of different people may be equally large, but their counts then differ by about the
root of their size, as Poisson counts do. A total and the sum of its parts agree far better.
"""

from typing import Any, NamedTuple

import numpy as np

# A date agrees closely if the gap is under this many standard deviations. Different people do
# so on a fifth of the dates at most, and the same people are taken to on four fifths.
_CLOSE = 0.25
_BY_CHANCE, _IF_THE_SAME = 0.2, 0.8
_ODDS = 20
_SLACK, _SLIGHT = 0.1, 0.02
_MOST = 0.65
_FEWEST_FOR_TREND = 10


class Agreement(NamedTuple):
    # They are alike enough for a doubt, in most columns.
    about: Any
    # In some column they are too alike for chance.
    certain: Any


def agreement(whole: Any, parts: Any, log_trials: float = 0, strict: bool = False) -> Agreement:
    """Of pairs of arrays whose last axes are (column, date).

    Args:
        log_trials: The logarithm of how many more comparisons could have been chosen.
        strict: Whether a doubt needs a slight gap, where chance has many ways to a loose one.
    """
    pair = _Pair(whole, parts)
    near = pair.within(_SLIGHT if strict else _SLACK)
    share = near.sum(axis=-1) / np.maximum(pair.dates, 1)
    # A part that joins late spoils many dates, so the evidence may come from a few.
    needed = np.log(_ODDS * max(share.size, 1)) + log_trials
    certain = ((share > 0.25) & (pair.evidence(near) > needed)).any(axis=-1)
    likely = (share > _MOST) & pair.move_together()
    if not strict:
        likely |= pair.share_their_noise()
    # A capital can have half the deaths, but seldom half of everything.
    varying = pair.dates > (pair.dates.max(axis=-1, keepdims=True) > 1)
    about = 2 * (varying & likely).sum(axis=-1) >= varying.sum(axis=-1).clip(1)
    return Agreement(about | certain, certain)


class _Pair:
    def __init__(self, whole: Any, parts: Any) -> None:
        self.known = ~np.isnan(whole + parts)
        self.whole, self.parts = levels = [np.where(self.known, each, 0) for each in (whole, parts)]
        rises = [np.diff(each, prepend=0) for each in levels]
        # A value that is only repeated is no new evidence.
        self.telling = (abs(self.whole) + abs(self.parts) > 0) & ((rises[0] != 0) | (rises[1] != 0))
        self.dates = self.telling.sum(axis=-1)
        # Running totals that meet once stay close for long, so their increases are compared.
        falls = (self.telling & (rises[0] + rises[1] < 0)).sum(axis=-1)
        running = ((self.dates >= _FEWEST_FOR_TREND) & (10 * falls <= self.dates))[..., None]
        self.new_whole, self.new_parts = (
            np.where(running, *each) for each in zip(rises, levels, strict=True)
        )
        self.noise = np.sqrt(abs(self.new_whole) + abs(self.new_parts))

    def within(self, slack: float) -> Any:
        larger = np.maximum(abs(self.whole), abs(self.parts))
        return self.telling & (abs(self.whole - self.parts) <= slack * larger)

    def evidence(self, near: Any) -> Any:
        """The log of the likelihood ratio, for the same people against equally many others."""
        gap = abs(self.new_whole - self.new_parts) * (self.whole != self.parts)
        chance = (2 * gap + 1) / (np.sqrt(2 * np.pi) * np.maximum(self.noise, 1e-9))
        in_favour = np.log(_IF_THE_SAME / np.minimum(chance, _IF_THE_SAME))
        against = np.log((1 - _IF_THE_SAME) / (1 - _BY_CHANCE)) * self.telling
        # A total may well exceed its parts, but is seldom far below them.
        against *= np.where(~near & (self.whole < self.parts), 2, 1)
        return np.where(near & (gap <= _CLOSE * self.noise), in_favour, against).sum(axis=-1)

    def move_together(self) -> Any:
        """A total follows its parts from one date to the next, unless a lag hides that."""
        usable = self.known[..., 2:] & self.known[..., 1:-1] & self.known[..., :-2]
        a, b = (np.diff(each)[..., 1:] * usable for each in (self.new_whole, self.new_parts))
        correlated = (a * b).sum(-1) > 0.6 * np.sqrt((a * a).sum(-1) * (b * b).sum(-1))
        steady = 2 * self.within(_SLIGHT).sum(axis=-1) > self.dates
        return correlated | steady | (self.dates < _FEWEST_FOR_TREND)

    def share_their_noise(self) -> Any:
        """So does a total that many cases of no known region put well above its parts."""
        counted = self.telling & (self.new_parts >= 10)
        sums = [(each * counted).sum(axis=-1) for each in (self.new_whole, self.new_parts)]
        ratio, dates = sums[0] / np.maximum(sums[1], 1), counted.sum(axis=-1)
        close = abs(self.new_whole - ratio[..., None] * self.new_parts) < 2 * _CLOSE * self.noise
        # Smooth curves in proportion have no noise to share.
        rough = counted[..., 3:] & (abs(np.diff(self.new_parts, 3)) > self.noise[..., 3:])
        shared = ((counted & close).sum(-1) > 0.75 * dates) & (3 * rough.sum(-1) > dates)
        return shared & (dates >= 2 * _FEWEST_FOR_TREND) & (ratio > 1) & (ratio < 1.5)
