"""The search for series that count the same people as others: totals, subtotals and tiers.

A *tier* is a set of series that covers everyone once, as the states of a country do, and as its
counties do again. There are three ways to repeat people, and a finder for each:

    _leaders    within a group, one label is the sum of the others
    _tiers      a few rows reach the same sum as many
    _sums       one row is the sum of some others

Labels, order and sizes only suggest what to compare, and `agreement` decides by the numbers.
"""

import enum
import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from epidrift.data.cells.columns import factorize_rows
from epidrift.data.cells.numbers import is_missing
from epidrift.data.cells.vocabulary import age_band, names_a_total
from epidrift.data.totals.agreement import VERY_NEAR, Evidence, agreement
from epidrift.data.totals.panel import Panel
from epidrift.data.totals.series import MOST_TIERS

# With no proof, a tier is suspected only beside one of this many times its rows.
_FINER_BY = 1.5
# The parts of a heading end where they reach this share of it, and must match it within the second.
# Headings over all the parts have half of the sum of all rows, and must have nearly that.
_REACHED, _HEADING_SLACK, _SHARE_OF_HEADINGS = 0.999, 0.02, 0.4
# A series is a sum of others if rounding its regression weights to 0 or 1 moves under this share.
# The ridge, a share of each squared norm, lets series that are such sums stand among the others.
_ROUNDING_SLACK, _RIDGE = 0.1, 1e-10
# A hidden total has up to 4 tiers below it, and the next largest series has under this share of it.
_HIDDEN_TIERS, _NEXT_LARGEST = 4, 0.9
# Cases of no known region are taken to lift a total to at most this many times its parts.
_MOST_ABOVE_PARTS = 2
# Rows that were chosen because their sizes match need a hundred times the usual odds.
_CHOSEN = np.log(100)
# No more rows than this are tried as sums, to bound the work.
_MOST_SUMS = 400
# This breaks a tie between shares, and changes no other order. It also keeps 0/0 away.
_TINY = 1e-12


class Role(enum.Enum):
    """What the series of an overlap look like."""

    TOTAL = "looks like the total of the others"
    SUBTOTAL = "looks like a sum of other rows"
    SUM_OF_LARGE = "looks like a sum of large rows, with too few dates to check the small ones"
    TIER = "looks like the same people as finer rows"
    COPY = "looks like a copy of other rows"
    TOTAL_OF_TIERS = (
        "looks like the total, and the others like {tiers} tiers that each add up to it"
    )
    EXCEEDED = "looks like everyone, and the rows that are no totals add up to more"
    NAMED_TOTAL = "looks like a total by its name"
    HALF = "has about half of the sum or more, so it may be a total of the others"


class Overlap(NamedTuple):
    """Some series that repeat the people of others."""

    series: pd.Index
    """Their numbers, as in `Panel.numbers`."""
    role: Role
    evidence: int
    tier: pd.Index | None = None
    """Series that can stand for everyone, if this shows any: as a rule, these."""
    tiers: int = 1
    """How many times the rest count each of their people. Beyond 1, dropping them is no cure."""


def find_overlaps(panel: Panel) -> tuple[list[Overlap], Overlap | None, bool]:
    """The certain overlaps, each among the series that the last left, and any doubt of the rest.

    Last comes whether the rest adds up to a tier, which is the only proof that it has no overlap.
    """
    if not panel.groupings:
        return [], None, True
    found: list[Overlap] = []
    rest = panel
    while (overlap := _strongest(rest)) and overlap.evidence == Evidence.CERTAIN:
        found.append(overlap)
        rest = rest.only(~rest.mask(overlap.series))
        tiers = (panel.only(panel.mask(each.tier)) for each in found if each.tier is not None)
        if any(_vouches(tier, rest) for tier in tiers):
            return found, None, True
    doubts = [*_unbounded(panel, rest, found), *_hidden_tiers(panel, rest)]
    doubts += [*filter(None, [overlap]), *_by_name(rest)]
    return found, max(doubts, key=lambda each: each.evidence, default=None), False


def _vouches(tier: Panel, rest: Panel) -> bool:
    """Whether the rest adds up to a tier at all times, and so overlaps only if the tier does."""
    total, parts = tier.sum(), rest.sum()
    # A total may go on under another label.
    is_there = ((total > 0).any(axis=0) >= (parts > 0).any(axis=0)).all()
    return bool(is_there and agreement(total, parts) == Evidence.CERTAIN and not _strongest(tier))


def _strongest(panel: Panel) -> Overlap | None:
    """The first certain overlap, or else the likeliest."""
    best = None
    for overlap in _candidates(panel) if panel.groupings else ():
        if overlap.evidence == Evidence.CERTAIN:
            return overlap
        if overlap.evidence > (best.evidence if best else Evidence.NONE):
            best = overlap
    return best


def _candidates(panel: Panel) -> Iterator[Overlap]:
    """What the finders give. Those that labels suggest come before those that only sizes do."""
    yield from _leaders(panel)
    yield from _tiers(panel, [*panel.groupings, *_implied_groupings(panel)])
    yield from _sums(panel)
    for overlap in _tiers(panel, _groupings_by_size(panel), log_trials=_CHOSEN):
        if overlap.evidence == Evidence.CERTAIN:  # Less is to be expected by chance.
            yield overlap


def _repeated(panel: Panel, series: np.ndarray) -> pd.Index:
    """The numbers of a coarse tier, but for regions with no finer rows, which must stay."""
    finer = [np.isin(groups, groups[~series]) for groups in panel.groupings]
    # A column names those regions if half of the tier's labels in it have finer rows.
    repeated = np.all([series, *(each for each in finer if np.median(each[series] * 1))], axis=0)
    return panel.numbers[repeated if repeated.any() else series]


def _leaders(panel: Panel) -> Iterator[Overlap]:
    """The largest label of a column against two or more others: in all, then in each group."""
    everything = np.zeros(len(panel.labels), int)
    for outer, inner in itertools.product([everything, *panel.groupings], panel.groupings):
        cells, _ = factorize_rows([outer, inner], len(outer))
        has_two_parts = pd.Series(cells).groupby(outer).nunique().to_numpy() > 2
        if not has_two_parts.any():
            continue
        # Between equal rows, the label that is larger elsewhere is the total.
        size = panel.shares_by(cells)[cells] + _TINY * panel.shares_by(inner)[inner]
        leaders = pd.Series(size).groupby(outer).idxmax().to_numpy()
        leads = cells == cells[leaders][outer]
        sums = panel.sums_by(outer + len(leaders) * ~leads, 2 * len(leaders))
        evidence = agreement(sums[: len(leaders)], sums[len(leaders) :])
        certain = evidence == Evidence.CERTAIN
        if outer is everything:
            role = Role.HALF if evidence[0] == Evidence.LARGE_ENOUGH else Role.TOTAL
            yield Overlap(_repeated(panel, leads), role, evidence[0], panel.numbers[leads])
        elif (certain & has_two_parts).any():
            # A group too small to tell goes with those whose total has the same label.
            alike = (evidence >= Evidence.NEAR) & np.isin(inner[leaders], inner[leaders][certain])
            # If every group has that label, its rows are a tier.
            mates = inner == inner[leaders][certain][0]
            tier = panel.numbers[mates] if np.bincount(outer, mates).all() else None
            numbers = panel.numbers[leads & alike[outer]]
            yield Overlap(numbers, Role.SUBTOTAL, Evidence.CERTAIN, tier)


def _tiers(
    panel: Panel, groupings: Iterable[np.ndarray], log_trials: float = 0
) -> Iterator[Overlap]:
    """A group of few rows against one of many that reaches the same sum."""
    for groups in (each for each in groupings if 0 < each.max() < MOST_TIERS):
        sizes, sums = np.bincount(groups), panel.sums_by(groups)
        coarse, fine = np.nonzero(sizes[:, None] < sizes)
        evidence = agreement(sums[coarse], sums[fine], log_trials)
        # Short of certainty, all the groups must agree.
        is_doubtful = (evidence >= Evidence.NEAR).all() & (_FINER_BY * sizes[coarse] <= sizes[fine])
        if len(pairs := np.flatnonzero((evidence == Evidence.CERTAIN) | is_doubtful)):
            best = min(pairs, key=lambda pair: (-evidence[pair], sizes[coarse[pair]]))
            # Everyone is in this group, or in a coarser one, if no other group is larger.
            may_be_all = (sizes < sizes[coarse[best]]) | (np.arange(len(sizes)) == coarse[best])
            tops = np.flatnonzero(may_be_all & agreement(sums[:, None], sums).all(axis=1))
            tier = panel.numbers[groups == tops[sizes[tops].argmin()]] if len(tops) else None
            repeated = _repeated(panel, groups == coarse[best])
            yield Overlap(repeated, Role.TIER, evidence[best], tier)


def _implied_groupings(panel: Panel) -> Iterator[np.ndarray]:
    """Tiers that no column names: by which labels are blank or largest, or by a code's length."""
    count, columns = len(panel.labels), [column for _, column in panel.labels.items()]
    yield factorize_rows(map(_is_blank_or_total, columns), count)[0]
    yield factorize_rows([panel.ranks(groups) == 0 for groups in panel.groupings], count)[0]
    for column in columns:
        # A code such as ES511 grows from tier to tier.
        yield pd.factorize(column.map(lambda label: len(label) * label[-1:].isdigit()))[0]


def _is_blank_or_total(labels: pd.Series) -> pd.Series:
    """Which labels stand for no part. Such a label recurs, so only the commonest are examined."""
    commonest = labels.value_counts().index[:3]
    return labels.isin([label for label in commonest if is_missing(label) or names_a_total(label)])


def _groupings_by_size(panel: Panel) -> Iterator[np.ndarray]:
    """Tiers that only sizes suggest: a total given twice, or the few rows that have half of all."""
    ranks = panel.ranks(panel.finest)
    yield np.minimum(ranks, 2)
    few = abs(np.cumsum(panel.shares_by(ranks)) - panel.shares.sum() / 2).argmin() + 1
    if 1 < few <= (ranks.max() + 1) / 3:
        yield (ranks >= few).astype(int)


class _Sums(NamedTuple):
    """Some groups of series, each with the other groups that it may be the sum of."""

    groups: np.ndarray
    wholes: np.ndarray
    parts: np.ndarray
    """A mask of the groups for each of the `wholes`."""
    needed: Evidence
    """Less than this is to be expected by chance, given how they were chosen."""
    log_trials: np.ndarray | float = 0
    role: Role = Role.SUBTOTAL


def _sums(panel: Panel) -> Iterator[Overlap]:
    """Rows against the parts that their order, their ages, a regression or their size suggest."""
    tried = itertools.chain(_headings(panel), _age_bands(panel), _regressed(panel), _twins(panel))
    for groups, wholes, parts, needed, log_trials, role in tried:
        sums = panel.sums_by(groups)
        evidence = agreement(sums[wholes], np.tensordot(parts, np.nan_to_num(sums), 1), log_trials)
        if len(wholes) and (best := evidence.max()) >= needed:
            # Made-up data have copies too, so one is never certain.
            most = Evidence.SHARED_NOISE if role is Role.COPY else Evidence.CERTAIN
            numbers = panel.numbers[np.isin(groups, wholes[evidence == best])]
            yield Overlap(numbers, role, np.clip(best, Evidence.NEAR, most))


def _headings(panel: Panel) -> Iterator[_Sums]:
    """Rows that each stand above a run of their parts, as in a printed table, or each below."""
    for groups in (panel.finest, panel.finest.max() - panel.finest):
        shares = panel.shares_by(groups)
        rows, reach = np.arange(len(shares)), np.cumsum(shares)
        # The run under each row ends where the shares have added up to its own.
        ends = np.minimum(np.searchsorted(reach, reach + _REACHED * shares), rows[-1])
        heads = rows[abs(reach[ends] - reach - shares) < _HEADING_SLACK * shares]
        heads = heads[np.argsort(-shares[heads])[:_MOST_SUMS]]
        parts = (heads[:, None] < rows) & (rows <= ends[heads, None])
        if (parts.sum(axis=1) > 1).sum() > 1 and shares[heads].sum() > _SHARE_OF_HEADINGS:
            yield _Sums(groups, heads, parts, needed=Evidence.CERTAIN)


def _age_bands(panel: Panel) -> Iterator[_Sums]:
    """Ages such as 0-59 and 60+, beside the five-year bands that they hold."""
    for groups, labels in (pd.factorize(column) for _, column in panel.labels.items()):
        if len(labels) <= _MOST_SUMS:
            low, high = np.array([age_band(label) or (np.nan, np.nan) for label in labels]).T
            holds = (low[:, None] <= low) & (high <= high[:, None]) & ~np.eye(len(low), dtype=bool)
            parts = holds & ~holds.any(axis=1)  # the narrowest
            wholes = np.flatnonzero(parts.sum(axis=1) > 1)
            # The labels overlap, which is a doubt already, and worth odds of ten.
            yield _Sums(groups, wholes, parts[wholes], Evidence.NONE, log_trials=-np.log(10))


def _regressed(panel: Panel) -> Iterator[_Sums]:
    """Any row that is a sum of smaller ones, such as a union of countries.

    Each row is regressed on all the smaller ones, and weights near 0 and 1 name its parts. Those
    regressions are the rows of the inverse of the Cholesky factor of the Gram matrix. A sum among
    the regressors may hide a larger one, which shows once the first has been taken out.
    """
    groups = panel.ranks(panel.finest).max() - panel.ranks(panel.finest)  # from the smallest up
    # Changes tell series apart better than levels, which rise and fall together.
    changes = np.diff(np.nan_to_num(panel.sums_by(groups)), prepend=0)
    changes /= np.maximum(abs(changes).max(axis=(0, 2), keepdims=True), _TINY)
    # Regression needs more observations than regressors: twice as many are asked for.
    first = max(len(changes) - min(changes.any(axis=0).sum() // 2, _MOST_SUMS), 0)
    gram = np.tensordot(changes[first:], changes[first:], ((1, 2), (1, 2)))
    ridge = np.diag(_RIDGE * (gram.diagonal() + _TINY))
    inverse = np.linalg.inv(np.linalg.cholesky(gram + ridge))
    weights = np.pad(-np.tril(inverse / inverse.diagonal()[:, None], -1), ((0, 0), (first, 0)))
    parts, shares = weights.round() >= 1, panel.shares_by(groups)
    is_round = abs(weights - parts) @ shares < _ROUNDING_SLACK * shares[first:]
    rows = np.flatnonzero(is_round & (parts.sum(axis=1) > 1))
    # The parts of a row were chosen from all the subsets of those before it.
    role = Role.SUM_OF_LARGE if first else Role.SUBTOTAL
    yield _Sums(groups, first + rows, parts[rows], Evidence.NEAR, rows * np.log(2), role)


def _twins(panel: Panel) -> Iterator[_Sums]:
    """Each label, and each series, with the next larger, of which it may be a copy."""
    for groups in map(panel.ranks, [*panel.groupings, np.arange(len(panel.labels))]):
        parts = np.eye(min(groups.max(), _MOST_SUMS), groups.max() + 1)
        yield _Sums(groups, np.arange(len(parts)) + 1, parts, Evidence.CERTAIN, _CHOSEN, Role.COPY)


def _unbounded(panel: Panel, rest: Panel, found: list[Overlap]) -> Iterator[Overlap]:
    """The doubts of a `rest` from which certain overlaps were dropped, though no finder has any.

    It must be no more than each tier that was `found`. Without such a bound, every row must have
    been checked, and the largest must be too small to hold the others.
    """
    bounds = [each.tier for each in found if each.tier is not None]
    for tier in bounds:
        if not agreement(panel.sum(panel.mask(tier)), rest.sum(), slack=VERY_NEAR):
            yield Overlap(tier, Role.EXCEEDED, Evidence.SHARED_NOISE, tier)
    if found and not bounds:
        partial = (each for each in found if each.role is Role.SUM_OF_LARGE)
        yield from (each._replace(evidence=Evidence.NEAR) for each in partial)
        # Parts of a subtotal are no total, so the row is the largest of the whole file.
        largest = rest.mask(panel.numbers[panel.ranks(panel.finest) == 0])
        total, others = rest.sum(largest), rest.sum(~largest)
        if agreement(total, others) and agreement(_MOST_ABOVE_PARTS * others, total):
            yield Overlap(rest.numbers[largest], Role.HALF, Evidence.NEAR, rest.numbers[largest])


def _hidden_tiers(panel: Panel, rest: Panel) -> Iterator[Overlap]:
    """A row that is a half, a third or a quarter of the `rest`, whose tiers were not found."""
    ranks, is_kept = panel.ranks(panel.finest), panel.mask(rest.numbers)
    largest, others = ranks == 0, is_kept & (ranks > 0)
    first, second = panel.shares_by(ranks)[:2]
    ratio = panel.shares[others].sum() / max(first, _TINY)
    tiers, total = round(ratio), panel.numbers[largest]
    if 1 < tiers <= min(_HIDDEN_TIERS, others.sum() / 3) and second < _NEXT_LARGEST * first:
        parts = panel.sum(others) / tiers
        evidence = agreement(panel.sum(largest), parts, np.log(_HIDDEN_TIERS - 1), VERY_NEAR)
        # A subtotal that was dropped shares its noise with its own parts, so it must match too.
        may_be_all = is_kept[largest].all() or abs(ratio / tiers - 1) < VERY_NEAR
        if evidence == Evidence.CERTAIN or (evidence >= Evidence.NEAR and may_be_all):
            yield Overlap(total, Role.TOTAL_OF_TIERS, int(evidence), total, tiers)


def _by_name(panel: Panel) -> Iterator[Overlap]:
    """A label such as "Total" raises a doubt by itself, and a strong one if it is the largest."""
    for _, column in panel.labels.items():
        groups, labels = pd.factorize(column)
        if len(labels) > 1 and (named := column.isin(filter(names_a_total, labels))).any():
            is_largest = named[panel.ranks(groups) == 0].all()
            evidence = Evidence.SHARED_NOISE if is_largest else Evidence.LARGE_ENOUGH
            yield Overlap(panel.numbers[named], Role.NAMED_TOTAL, evidence, panel.numbers[named])
