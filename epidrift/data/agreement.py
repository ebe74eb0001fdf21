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
_MOST, _SLIGHT, _IN_STEP = 0.65, 0.02, 0.6
_FEWEST_FOR_TREND = 10


class Agreement(NamedTuple):
    # The gap is within the slack on most dates, in most columns.
    about: Any
    # In some column it is too small for chance.
    certain: Any


def agreement(first: Any, second: Any, log_trials: float = 0, slack: float = 0.1) -> Agreement:
    """Of pairs of arrays whose last axes are (column, date).

    `log_trials` is the logarithm of how many more comparisons could have been chosen.
    """
    both = ~np.isnan(first + second)
    a, b = np.where(both, first, 0), np.where(both, second, 0)
    rise_a, rise_b = np.diff(a, prepend=0), np.diff(b, prepend=0)
    gap, size = abs(a - b), abs(a) + abs(b)
    # A value that is only repeated is no new evidence.
    telling = (size > 0) & ((rise_a != 0) | (rise_b != 0))
    dates = telling.sum(axis=-1)
    near = telling & (gap <= slack * np.maximum(abs(a), abs(b)))
    share = near.sum(axis=-1) / np.maximum(dates, 1)
    # Running totals that meet once stay close for long, so their increases are compared.
    falls = (telling & (rise_a + rise_b < 0)).sum(axis=-1)
    running = ((dates >= _FEWEST_FOR_TREND) & (10 * falls <= dates))[..., None]
    size = np.where(running, abs(rise_a) + abs(rise_b), size)
    gap = np.where(running & (gap > 0), abs(rise_a - rise_b), gap)
    close = near & (gap <= _CLOSE * np.sqrt(size))
    chance = np.minimum((2 * gap + 1) / np.sqrt(2 * np.pi * np.maximum(size, 1e-9)), _IF_THE_SAME)
    against = np.log((1 - _IF_THE_SAME) / (1 - _BY_CHANCE))
    evidence = np.where(close, np.log(_IF_THE_SAME / chance), against * telling).sum(axis=-1)
    certain = (share > 0.5) & (evidence > np.log(_ODDS * max(share.size, 1)) + log_trials)
    # A total moves with its parts from one date to the next. Another region does not.
    steady = 2 * (telling & (abs(a - b) <= _SLIGHT * abs(a))).sum(axis=-1) > dates
    jolt_a, jolt_b = np.diff(np.where(running, rise_a, a)), np.diff(np.where(running, rise_b, b))
    alike = (dates < _FEWEST_FOR_TREND) | steady | (_correlation(jolt_a, jolt_b, both) > _IN_STEP)
    # A capital can have half the deaths, but seldom half of everything, and all the time.
    varying = dates > np.minimum(dates.max(axis=-1, keepdims=True) - 1, 1).clip(0)
    about = 2 * (varying & alike & (share > _MOST)).sum(axis=-1) >= varying.sum(axis=-1).clip(1)
    return Agreement(about | certain.any(axis=-1), certain.any(axis=-1))


def _correlation(first: Any, second: Any, known: Any) -> Any:
    """Of changes, about zero, where both series are known for long enough to give them."""
    usable = known[..., 1:] & known[..., :-1]
    usable[..., 1:] &= known[..., :-2]
    usable[..., :1] = False
    a, b = first * usable, second * usable
    return (a * b).sum(-1) / np.maximum(np.sqrt((a * a).sum(-1) * (b * b).sum(-1)), 1e-300)
