"""The search for series that count the same people as others: totals, subtotals and tiers.

A *tier* is a set of series that covers everyone once, as the states of a country do, and as its
counties do again. Each finder below looks for one layout that agencies use. Labels and sizes only
suggest which series to compare, by rules of thumb, and `agreement` decides by the numbers.
"""

import enum
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import factorize_rows
from epidrift.data.cells.numbers import is_missing
from epidrift.data.cells.vocabulary import age_band, names_a_total
from epidrift.data.totals.agreement import agreement
from epidrift.data.totals.panel import Panel

# With no proof, a tier is suspected only beside one of this many times its rows.
_FINER_BY = 1.5
# A tier is taken to repeat a grouping's finer rows if this share of its series have some.
_SHARE_WITH_FINER = 0.5
# The parts of a heading end where they reach this share of it, and must match it within the second.
_REACHED, _HEADING_SLACK = 0.999, 0.02
# Headings over all the parts have half of the sum of all rows. They must have nearly that.
_SHARE_OF_HEADINGS = 0.4
# A series is a sum of others if rounding its regression weights to 0 or 1 moves under this share.
_ROUNDING_SLACK = 0.1
# A series with less than this share of its squared norm outside the basis adds only rounding error.
_RANK_TOLERANCE = 1e-10
# A hidden total has 2 to 4 tiers below it, and the next largest series has under this share of it.
_HIDDEN_TIERS, _NEXT_LARGEST = range(2, 5), 0.9
# This breaks a tie between shares, and changes no other order.
_TIE_BREAK = 1e-9
_TINY = np.finfo(float).tiny


class Role(enum.Enum):
    """What the series of an overlap look like."""

    TOTAL = "the total of the others"
    SUBTOTAL = "a sum of other rows"
    TIER = "the same people as finer rows"
    COPY = "a copy of other rows"
    TOTAL_OF_TIERS = "the total, and the others like {tiers} tiers that each add up to it"
    NAMED_TOTAL = "a total by its name"


@dataclass(frozen=True)
class Overlap:
    """Some series that repeat the people of others."""

    series: pd.Index
    """Their numbers, as in `Panel.numbers`."""
    role: Role
    is_certain: bool
    covers_everyone: bool = False
    """Whether they are a tier, so that they can be read in place of the rest."""
    tiers: int = 1
    """How many times the rest count each of their people. Beyond 1, dropping them is no cure."""


def find_overlaps(panel: Panel) -> list[Overlap]:
    """The certain overlaps, each found among the series that the last left. Then one suspect."""
    found: list[Overlap] = []
    rest = panel
    while overlap := _next_overlap(rest):
        theirs = rest.mask(overlap.series)
        inside = rest.without(~theirs)
        if overlap.covers_everyone and _next_overlap(inside):  # It covers some twice.
            overlap = replace(overlap, covers_everyone=False)
        found.append(overlap)
        if not overlap.is_certain:
            break
        rest = rest.without(theirs)
        # Parts that add up to a total hold no second one.
        if overlap.covers_everyone and agreement(inside.sum(), rest.sum()).likely:
            return found
    return [*_total_of_hidden_tiers(panel, rest), *found] or _total_by_name(panel)


def _next_overlap(panel: Panel) -> Overlap | None:
    """The first certain overlap that any finder gives, or else the first suspect."""
    if not panel.groupings:
        return None
    suspect = None
    for overlap in itertools.chain(
        _grand_total(panel),
        _subtotals(panel),
        _labelled_tiers(panel),
        _headings(panel),
        _wide_age_bands(panel),
        _sums_of_any(panel),
        _largest_rows(panel),
        _copies(panel),
    ):
        if overlap.is_certain:
            return overlap
        suspect = suspect or overlap
    return suspect


def _subtotal(panel: Panel, series: np.ndarray, is_certain: bool = True) -> Overlap:
    return Overlap(panel.numbers[series], Role.SUBTOTAL, is_certain)


def _tier(
    panel: Panel, series: np.ndarray, role: Role, is_certain: bool, covers_everyone: bool = True
) -> Overlap:
    """The overlap of a coarse tier. It omits any region with no finer rows, which must stay."""
    repeated = series.copy()
    for groups in panel.groupings:
        has_finer = np.isin(groups, groups[~series])
        if has_finer[series].mean() >= _SHARE_WITH_FINER:
            repeated &= has_finer
    if not repeated.any() or np.array_equal(repeated, series):
        return Overlap(panel.numbers[series], role, is_certain, covers_everyone)
    return Overlap(panel.numbers[repeated], role, is_certain)


def _grand_total(panel: Panel) -> Iterator[Overlap]:
    """The largest label of a column against all the others, of which there are two at least."""
    for groups in (each for each in panel.groupings if each.max() >= 2):
        largest, second = (groups == each for each in panel.largest_first(groups)[:2])
        total = panel.sum(largest)
        # Some files give the total twice, at the top and at the bottom.
        second_and_rest = np.stack([panel.sum(second), panel.sum(~largest & ~second)])
        if groups.max() > 2 and agreement(total, second_and_rest).certain.all():
            yield _subtotal(panel, largest | second)
        parts = panel.sum(~largest)
        likely, certain = agreement(total, parts)
        if not likely and (suppressed := panel.most_suppressed(~largest)).any():
            shown = np.nan_to_num(parts)
            likely = agreement(total, np.clip(total, shown, shown + suppressed)).likely
        if likely:
            yield _tier(panel, largest, Role.TOTAL, bool(certain))


def _subtotals(panel: Panel) -> Iterator[Overlap]:
    """Within each outer group (a country, say), the largest inner label against the others."""
    tried = set()
    for outer, inner in itertools.permutations(panel.groupings, 2):
        outer_count = outer.max() + 1
        cells, cell_count = factorize_rows([outer, inner], len(outer))
        key = outer.tobytes(), cells.tobytes()
        if cell_count < outer_count + 2 or key in tried:  # A subtotal has two parts at least.
            continue
        tried.add(key)
        # Between equal rows, the label that is larger elsewhere is the total.
        size = panel.shares_by(cells)[cells] + _TIE_BREAK * panel.shares_by(inner)[inner]
        leaders = pd.Series(size).groupby(outer).idxmax().to_numpy()
        is_leading = cells == cells[leaders][outer]
        totals = panel.sums_by(np.where(is_leading, outer, -1), outer_count)
        parts = panel.sums_by(np.where(is_leading, -1, outer), outer_count)
        likely, certain = agreement(totals, parts)
        has_two_parts = pd.Series(cells).groupby(outer).nunique().to_numpy() > 2
        if (certain & has_two_parts).any():
            # A group too small to tell goes with those whose total has the same label.
            chosen = certain | (likely & np.isin(inner[leaders], inner[leaders][certain]))
            yield _subtotal(panel, is_leading & chosen[outer])


def _labelled_tiers(panel: Panel) -> Iterator[Overlap]:
    """A group of few rows against one of many that reaches the same sum."""
    for groups in [*panel.groupings, *_implied_groupings(panel)]:
        sizes = np.bincount(groups)
        if len(sizes) > 8 or sizes.min() == sizes.max():  # Tiers are few, and differ in size.
            continue
        coarse, fine = np.nonzero(sizes[:, None] < sizes)
        sums = panel.sums_by(groups)
        likely, certain = agreement(sums[coarse], sums[fine])
        suspected = likely.all() & (_FINER_BY * sizes[coarse] <= sizes[fine])
        candidates = coarse[certain if certain.any() else suspected]
        if len(candidates):
            coarsest = candidates[sizes[candidates].argmin()]
            covers_everyone = bool(agreement(sums[coarsest], sums).likely.all())
            yield _tier(panel, groups == coarsest, Role.TIER, bool(certain.any()), covers_everyone)


def _implied_groupings(panel: Panel) -> Iterator[np.ndarray]:
    """Tiers that no column names: by which labels are blank or largest, or by a code's length."""
    count = len(panel.labels)
    columns = [column for _, column in panel.labels.items()]
    yield factorize_rows(map(_is_blank_or_total, columns), count)[0]
    is_largest = [groups == panel.largest_first(groups)[0] for groups in panel.groupings]
    yield factorize_rows(is_largest, count)[0]
    for column in columns:
        if any(map(_code_length, column.iloc[-20:])):  # The last rows show whether it has codes.
            yield factorize_rows([column.map(_code_length)], count)[0]


def _is_blank_or_total(labels: pd.Series) -> pd.Series:
    """Which labels stand for no part. Such a label recurs, so only the commonest are examined."""
    commonest = labels.value_counts().index[:3]
    return labels.isin([label for label in commonest if is_missing(label) or names_a_total(label)])


def _code_length(label: str) -> int:
    """The length of a code such as ES511, which grows from tier to tier. A name has 0."""
    return len(label) if label[-1:].isdigit() else 0


def _headings(panel: Panel) -> Iterator[Overlap]:
    """Rows that each stand above a run of their parts, as in a printed table, or each below."""
    groups = panel.finest
    rows = np.arange(groups.max() + 1)
    all_sums, all_shares = panel.sums_by(groups), panel.shares_by(groups)
    for order in (rows, rows[::-1]):
        sums, shares = all_sums[order], all_shares[order]
        # The run under each row ends where the shares have added up to its own.
        reach = np.cumsum(shares)
        ends = np.minimum(np.searchsorted(reach, reach + _REACHED * shares), rows[-1])
        heads = np.flatnonzero((ends > rows) & (shares > 0))[:1000]  # to bound the work
        mismatch = abs(reach[ends] - reach - shares)
        heads = heads[mismatch[heads] < _HEADING_SLACK * shares[heads]]
        running = np.nancumsum(sums, axis=0)
        heads = heads[agreement(sums[heads], running[ends[heads]] - running[heads]).certain]
        with_two_parts = np.count_nonzero(ends[heads] > heads + 1)
        if with_two_parts > 1 and shares[heads].sum() > _SHARE_OF_HEADINGS:
            yield _subtotal(panel, np.isin(groups, order[heads]))


def _wide_age_bands(panel: Panel) -> Iterator[Overlap]:
    """Ages such as 0-59 and 60+, beside the five-year bands that they hold."""
    for _, column in panel.labels.items():
        bands = {label: band for label in column.unique()[:100] if (band := age_band(label))}
        inside = {
            label: [
                other
                for other, (start, end) in bands.items()
                if low <= start and end <= high and other != label
            ]
            for label, (low, high) in bands.items()
        }
        for label, narrower in inside.items():
            narrowest = [each for each in narrower if not inside[each]]
            if len(narrowest) > 1:
                wide = (column == label).to_numpy()
                parts = panel.sum(column.isin(narrowest).to_numpy())
                # The labels overlap, so a tenth of the usual odds is asked of the numbers.
                certain = agreement(panel.sum(wide), parts, log_trials=-np.log(10)).certain
                yield _subtotal(panel, wide, bool(certain))


def _sums_of_any(panel: Panel) -> Iterator[Overlap]:
    """Any row that is a sum of smaller ones, such as a union of countries.

    From the smallest up, each row is regressed on the *basis*: the earlier rows that are no sums.
    Weights near 0 and 1 name its parts. The normal equations are solved by the inverse of the
    Cholesky factor of the basis's Gram matrix, which grows by a row whenever the basis does.
    """
    groups = panel.finest
    sums, shares = panel.sums_by(groups), panel.shares_by(groups)
    changes = _scaled_changes(sums)
    # Regression needs more observations than regressors: twice as many are asked for.
    room = min(changes.any(axis=0).sum() // 2, 400)  # The cap bounds the work.
    order = np.argsort(shares, kind="stable")[max(len(shares) - room, 0) :]
    gram = changes[order] @ changes[order].T
    inverse_factor = np.zeros_like(gram)
    basis: list[int] = []
    certain_sums: list[int] = []
    likely_sums: list[int] = []
    for at, group in enumerate(order):
        size = len(basis)
        coordinates = inverse_factor[:size, :size] @ gram[basis, at]
        weights = coordinates @ inverse_factor[:size, :size]
        is_part = weights.round() >= 1
        rounding = abs(weights - is_part) @ shares[order[basis]]
        if is_part.sum() > 1 and rounding < _ROUNDING_SLACK * shares[group]:
            parts = np.nansum(sums[order[basis][is_part]], axis=0)
            # The parts were chosen from all 2^size subsets of the basis.
            likely, certain = agreement(sums[group], parts, log_trials=size * np.log(2))
            if likely:
                (certain_sums if certain else likely_sums).append(group)
                continue
        residual = gram[at, at] - coordinates @ coordinates
        if residual > _RANK_TOLERANCE * gram[at, at]:
            inverse_factor[size, : size + 1] = np.append(-weights, 1) / np.sqrt(residual)
            basis.append(at)
    if found := certain_sums or likely_sums:
        yield _subtotal(panel, np.isin(groups, found), is_certain=bool(certain_sums))


def _scaled_changes(sums: np.ndarray) -> np.ndarray:
    """The changes of each series in one row, with all columns on one scale.

    Changes tell series apart better than levels, which rise and fall together.
    """
    changes = np.diff(np.nan_to_num(sums), prepend=0)
    changes /= np.maximum(abs(changes).max(axis=(0, 2), keepdims=True), _TINY)
    return changes.reshape(len(sums), -1)


def _largest_rows(panel: Panel) -> Iterator[Overlap]:
    """The few largest rows, which have half of all, against the many others."""
    groups = panel.finest
    order, shares = panel.largest_first(groups), panel.shares_by(groups)
    few = abs(np.cumsum(shares[order]) - shares.sum() / 2).argmin() + 1
    if 1 < few <= len(order) / 3:
        tier = np.isin(groups, order[:few])
        # They were chosen to match, so a hundred times the usual odds are asked.
        if agreement(panel.sum(tier), panel.sum(~tier), log_trials=np.log(100)).certain:
            yield Overlap(panel.numbers[tier], Role.TIER, is_certain=True, covers_everyone=True)


def _copies(panel: Panel) -> Iterator[Overlap]:
    """Two labels with the same counts. Made-up data have them too, so this is never certain."""
    for groups in panel.groupings:
        order = panel.largest_first(groups)[:50]  # to bound the work
        sums = panel.sums_by(pd.Index(order).get_indexer(groups))
        copies = order[1:][agreement(sums[1:], sums[:-1]).certain]
        if len(copies):
            yield Overlap(panel.numbers[np.isin(groups, copies)], Role.COPY, is_certain=False)


def _total_of_hidden_tiers(panel: Panel, rest: Panel) -> Iterator[Overlap]:
    """A total that is a half, a third or a quarter of the `rest`, whose tiers were not found."""
    if not panel.groupings:
        return
    shares = panel.shares_by(panel.finest)
    largest = panel.finest == shares.argmax()
    others = ~largest & panel.mask(rest.numbers)
    tiers = round(panel.shares[others].sum() / max(shares.max(), _TINY))
    stands_out = np.sort(shares)[-2] < _NEXT_LARGEST * shares.max()
    if tiers in _HIDDEN_TIERS and others.sum() >= 3 * tiers and stands_out:
        likely, certain = agreement(
            panel.sum(largest), panel.sum(others) / tiers, np.log(len(_HIDDEN_TIERS)), strict=True
        )
        if likely:
            yield Overlap(
                panel.numbers[largest],
                Role.TOTAL_OF_TIERS,
                is_certain=bool(certain),
                covers_everyone=True,
                tiers=tiers,
            )


def _total_by_name(panel: Panel) -> list[Overlap]:
    """A label such as "Total", which raises a doubt even where the numbers do not bear it out."""
    for _, column in panel.labels.items():
        labels = column.unique()
        if len(labels) > 1 and (totals := list(filter(names_a_total, labels))):
            numbers = panel.numbers[column.isin(totals)]
            return [Overlap(numbers, Role.NAMED_TOTAL, is_certain=False, covers_everyone=True)]
    return []
