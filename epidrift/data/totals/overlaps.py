"""Series that count the same people as others: totals, subtotals and tiers.

Labels only suggest which series to compare. The numbers decide.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import joint_codes
from epidrift.data.cells.numbers import is_missing
from epidrift.data.cells.vocabulary import age_band, names_a_total
from epidrift.data.totals.agreement import agreement
from epidrift.data.totals.series import Panel

_MOST_TIERS = 8
_MOST_TWINS = 50
_MOST_REGRESSED = 400


@dataclass(frozen=True)
class Overlap:
    # The numbers of the series that repeat others.
    series: pd.Index
    # What they look like, as in "the total of the others".
    role: str
    certain: bool
    # Whether they cover everyone, and whether the rest then count everyone once.
    is_whole: bool = True
    leaves_parts: bool = True


def find_overlaps(panel: Panel) -> list[Overlap]:
    """The certain ones, each found among the series that the last one left. Then one suspect."""
    found: list[Overlap] = []
    left = panel
    while each := _next_overlap(left):
        whole = left.without(~left.labels.index.isin(each.series))
        if each.is_whole and _next_overlap(whole):
            each = replace(each, is_whole=False)
        found.append(each)
        if not each.certain:
            break
        left = left.without(left.labels.index.isin(each.series))
        # Parts that add up to a total hold no second one.
        if each.is_whole and agreement(whole.sum(), left.sum()).about:
            return found
    return [*_hidden_tiers(panel, left), *found]


def _next_overlap(panel: Panel) -> Overlap | None:
    finders = (_total, _subtotals, _tiers, _runs, _bands, _sums_of_some, _largest, _twins)
    suspect = None
    for each in (each for finder in finders if panel.groupings for each in finder(panel)):
        if each.certain:
            return each
        suspect = suspect or each
    return suspect


def _tier(panel: Panel, series: Any, role: str, certain: bool, is_whole: bool = True) -> Overlap:
    """Where rows repeat the finer ones of their own region, a region that has none must stay."""
    covered = series.copy()
    for groups in panel.groupings:
        has_finer = np.isin(groups, groups[~series])
        if has_finer[series].mean() >= 0.5:
            covered &= has_finer
    covered = covered if covered.any() else series
    return Overlap(
        _numbers(panel, covered), role, bool(certain), is_whole and (covered == series).all()
    )


def _numbers(panel: Panel, series: Any) -> pd.Index:
    return panel.labels.index[series]


def _finest(panel: Panel) -> Any:
    return max(panel.groupings, key=np.max)


def _total(panel: Panel) -> Iterator[Overlap]:
    """One label against all the others in its column."""
    for groups in (each for each in panel.groupings if each.max() >= 2):
        first, second = np.argsort(-np.bincount(groups, panel.shares), kind="stable")[:2]
        largest = groups == first
        whole, next_largest, rest = panel.sums(np.select([largest, groups == second], [0, 1], 2))
        # Some files give the total twice, at the top and at the bottom.
        if groups.max() > 2 and agreement(whole, np.stack([next_largest, rest])).certain.all():
            yield _subtotal(panel, largest | (groups == second), certain=True)
        parts = panel.without(largest).sum()
        about, certain = agreement(whole, parts)
        if not about and (hidden := panel.hidden(~largest)).any():
            shown = np.nan_to_num(parts)
            about = agreement(whole, np.clip(whole, shown, shown + hidden)).about
        if about:
            yield _tier(panel, largest, "the total of the others", certain)


def _tiers(panel: Panel) -> Iterator[Overlap]:
    """A few rows against many that reach the same sum, as states and counties do."""
    for groups in [*panel.groupings, *_patterns(panel)]:
        members = np.bincount(groups)
        pairs = itertools.permutations(range(len(members) * (len(members) <= _MOST_TIERS)), 2)
        if not (uneven := [(i, j) for i, j in pairs if members[i] < members[j]]):
            continue
        coarse, fine = np.transpose(uneven)
        sums = panel.sums(groups)
        about, certain = agreement(sums[coarse], sums[fine])
        likely = about.all() & (1.5 * members[coarse] <= members[fine])
        if (chosen := certain if certain.any() else likely).any():
            tier = min(coarse[chosen], key=members.__getitem__)
            is_whole = agreement(sums[tier], sums).about.all()
            role = "the same people as finer rows"
            yield _tier(panel, groups == tier, role, certain.any(), is_whole)


def _patterns(panel: Panel) -> Iterator[Any]:
    """Tiers that no column names: by which labels are blank or largest, or by a code's length."""
    columns = [column for _, column in panel.labels.items()]
    blank = [
        each.isin(list(filter(_is_no_part, each.value_counts().index[:3]))) for each in columns
    ]
    largest = [pd.Series(g == np.bincount(g, panel.shares).argmax()) for g in panel.groupings]
    coded = [each for each in columns if any(text[-1:].isdigit() for text in each.iloc[-20:])]
    lengths = [[each.map(lambda t: len(t) * t[-1:].isdigit())] for each in coded]
    for marks in (blank, largest, *lengths):
        yield joint_codes(marks, len(panel.labels))[0]


def _is_no_part(label: str) -> bool:
    return is_missing(label) or names_a_total(label)


def _subtotals(panel: Panel) -> Iterator[Overlap]:
    """Within each country, say, one label against the others."""
    tried = set()
    for outer, inner in itertools.permutations(panel.groupings, 2):
        units, count = joint_codes([pd.Series(outer), pd.Series(inner)], len(outer))
        if count < outer.max() + 3 or (key := (outer.tobytes(), units.tobytes())) in tried:
            continue
        tried.add(key)
        # Between equal rows, the label that is larger elsewhere is the total.
        size = (
            np.bincount(units, panel.shares)[units] + 1e-9 * np.bincount(inner, panel.shares)[inner]
        )
        leaders = pd.Series(size).groupby(outer).idxmax().to_numpy()
        on_top = units == units[leaders][outer]
        sums = panel.sums(2 * outer + on_top, 2 * len(leaders))
        about, certain = agreement(sums[1::2], sums[::2])
        if (certain & (pd.Series(units).groupby(outer).nunique().to_numpy() > 2)).any():
            # A group too small to tell goes with those whose total has the same label.
            chosen = certain | (about & np.isin(inner[leaders], inner[leaders][certain]))
            yield _subtotal(panel, on_top & chosen[outer], certain=True)


def _subtotal(panel: Panel, series: Any, certain: bool) -> Overlap:
    return Overlap(_numbers(panel, series), "a sum of other rows", certain, is_whole=False)


def _runs(panel: Panel) -> Iterator[Overlap]:
    """Rows that each head, or end, a run of their parts, as in a printed table."""
    units = _finest(panel)
    sums, shares = panel.sums(units), np.bincount(units, panel.shares)
    for order in (np.arange(len(sums)), np.arange(len(sums))[::-1]):
        reach = np.cumsum(shares[order])
        ends = np.minimum(np.searchsorted(reach, reach + 0.999 * shares[order]), len(sums) - 1)
        heads = np.flatnonzero((ends > np.arange(len(sums))) & (shares[order] > 0))[:1000]
        totals = np.nancumsum(sums[order], axis=0)
        # The run must do in the first place for the sum over all dates.
        heads = heads[abs(reach[ends] - reach - shares[order])[heads] < 0.02 * shares[order][heads]]
        heads = heads[agreement(sums[order][heads], totals[ends[heads]] - totals[heads]).certain]
        if (ends[heads] > heads + 1).sum() > 1 and shares[order][heads].sum() > 0.4:
            yield _subtotal(panel, np.isin(units, order[heads]), certain=True)


def _bands(panel: Panel) -> Iterator[Overlap]:
    """Ages such as 0-59 and 60+, beside the five-year bands that they hold."""
    for _, column in panel.labels.items():
        labels = column.unique()
        spans = {text: span for text in labels[:100] if (span := age_band(text))}
        inside = {
            text: [t for t, (a, b) in spans.items() if low <= a and b <= high and t != text]
            for text, (low, high) in spans.items()
        }
        for text, narrower in inside.items():
            if len(parts := [each for each in narrower if not inside[each]]) > 1:
                groups = np.select([column == text, column.isin(parts)], [0, 1], -1)
                # The labels overlap, so little more is asked of the numbers.
                whole, narrow = panel.sums(groups)
                certain = agreement(whole, narrow, log_trials=-np.log(10)).certain
                yield _subtotal(panel, groups == 0, bool(certain))


def _largest(panel: Panel) -> Iterator[Overlap]:
    """The few largest rows against the many others."""
    units = _finest(panel)
    shares = np.bincount(units, panel.shares)
    order = np.argsort(-shares, kind="stable")
    few = abs(np.cumsum(shares[order]) - shares.sum() / 2).argmin() + 1
    if few > 1 and 3 * few <= len(order):
        tier = np.isin(units, order[:few])
        # They were chosen to have half of all, so only close agreement says anything.
        others, whole = panel.sums(tier.astype(int))
        if agreement(whole, others, log_trials=np.log(100)).certain:
            yield Overlap(_numbers(panel, tier), "the same people as finer rows", certain=True)


def _sums_of_some(panel: Panel) -> Iterator[Overlap]:
    """Any row that is a sum of smaller ones, found by regression where there are dates enough."""
    units = _finest(panel)
    sums, shares = panel.sums(units), np.bincount(units, panel.shares)
    # Changes tell series apart better than levels, which rise and fall together.
    changes = np.diff(np.nan_to_num(sums), prepend=0)
    changes /= np.maximum(abs(changes).max(axis=(0, 2), keepdims=True), 1e-300)
    changes = changes.reshape(len(sums), -1)
    room = min(changes.any(axis=0).sum() // 2, _MOST_REGRESSED)
    order = np.argsort(shares, kind="stable")[::-1][:room][::-1]
    products = changes[order] @ changes[order].T
    # The inverse of the Cholesky factor of the basis: the rows so far that are no sums.
    inverse = np.zeros_like(products)
    basis: list[int] = []
    found: dict[bool, list[int]] = {True: [], False: []}
    for at, unit in enumerate(order):
        known = inverse[: len(basis), : len(basis)]
        along = known @ products[basis, at]
        weights = along @ known
        parts = order[basis][weights > 0.5]
        if (
            len(parts) > 1
            and abs(weights - (weights > 0.5)) @ shares[order[basis]] < 0.1 * shares[unit]
        ):
            about, certain = agreement(
                sums[unit], np.nansum(sums[parts], 0), len(basis) * np.log(2)
            )
            if about:
                found[bool(certain)].append(unit)
                continue
        if (rest := products[at, at] - along @ along) > 1e-10 * products[at, at]:
            inverse[len(basis), : len(basis) + 1] = np.append(-weights, 1) / np.sqrt(rest)
            basis.append(at)
    for certain, each in found.items():
        if each:
            yield _subtotal(panel, np.isin(units, each), certain)


def _twins(panel: Panel) -> Iterator[Overlap]:
    """Two labels with the same counts. Made-up data have them too, so this is never certain."""
    for groups in panel.groupings:
        order = np.argsort(-np.bincount(groups, panel.shares), kind="stable")[:_MOST_TWINS]
        ranks = np.full(groups.max() + 1, -1)
        ranks[order] = np.arange(len(order))
        sums = panel.sums(ranks[groups])
        if (same := agreement(sums[1:], sums[:-1]).certain).any():
            series = _numbers(panel, np.isin(groups, order[1:][same]))
            yield Overlap(series, "a copy of other rows", certain=False, is_whole=False)


def _hidden_tiers(panel: Panel, left: Panel) -> Iterator[Overlap]:
    """A total that is a half or a third of the others, whose tiers were not found."""
    if not panel.groupings:
        return
    units = _finest(panel)
    shares = np.bincount(units, panel.shares)
    largest = units == shares.argmax()
    others = ~largest & panel.labels.index.isin(left.labels.index)
    tiers = round(panel.shares[others].sum() / max(shares.max(), 1e-300))
    if 2 <= tiers <= 4 and others.sum() >= 3 * tiers and np.sort(shares)[-2] < 0.9 * shares.max():
        whole, parts = panel.sums(np.select([largest, others], [0, 1], -1))
        about, certain = agreement(whole, parts / tiers, np.log(3), strict=True)
        if about:
            role = f"the total, and the others like {tiers} tiers that each add up to it"
            yield Overlap(_numbers(panel, largest), role, bool(certain), leaves_parts=False)
