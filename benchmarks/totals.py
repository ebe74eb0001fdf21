"""`python -m benchmarks.totals`: how often `add_up` finds totals, and how often it imagines them.

Each file is an outbreak in districts of uneven size, with Poisson counts. Tests use them too.
"""

import itertools
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import epidrift as ed
from epidrift.reports.terminal import table_text

_SEEDS = 20
# The labels of each row, and its counts by date.
Rows = list[tuple[tuple[str, ...], Any]]


def districts(seed: int, dates: int, mean: float, cumulative: bool = False) -> Any:
    """Counts by (region, district, date)."""
    random = np.random.default_rng(seed)
    phase = np.linspace(0, 3, dates) + random.uniform(0, 2, (4, 3, 1))
    counts = random.poisson(mean * random.lognormal(0, 0.7, (4, 3, 1)) * (1.2 + np.sin(phase)))
    return counts.cumsum(axis=-1) if cumulative else counts


def _parts(counts: Any, labels: Callable[[str, str], tuple[str, ...]]) -> Rows:
    places = itertools.product(enumerate("ABCD"), enumerate("xyz"))
    return [(labels(region, region + each), counts[i, j]) for (i, region), (j, each) in places]


def _regions(counts: Any, labels: Callable[[str], tuple[str, ...]]) -> Rows:
    return list(zip(map(labels, "ABCD"), counts.sum(axis=1), strict=True))


def _one(counts: Any) -> Rows:
    return _parts(counts, lambda _, district: (district,))


def _two(counts: Any) -> Rows:
    return _parts(counts, lambda region, district: (region, district))


def _halves(counts: Any) -> Rows:
    """Two equally large groups of different people."""
    people, running = counts.sum(axis=0), (np.diff(counts) >= 0).all()
    random = np.random.default_rng(counts.sum())
    women = random.binomial(np.diff(people, prepend=0) if running else people, 0.5)
    women = women.cumsum(axis=-1) if running else women
    sexes = {"F": women, "M": people - women}
    return [((sex, age), each[j]) for sex, each in sexes.items() for j, age in enumerate("xyz")]


def _sum(counts: Any) -> Any:
    return counts.sum(axis=(0, 1))


SOUND: dict[str, Callable[[Any], Rows]] = {
    "districts": _one,
    "districts in regions": _two,
    "four regions": lambda c: _regions(c, lambda region: (region,)),
    "sexes by age": _halves,
}
DOUBLED: dict[str, Callable[[Any], Rows]] = {
    "a total": lambda c: [(("NA",), _sum(c)), *_one(c)],
    "a total, 3% above its parts": lambda c: [(("NA",), (1.03 * _sum(c)).round()), *_one(c)],
    "a total, 25% above its parts": lambda c: [(("NA",), (1.25 * _sum(c)).round()), *_one(c)],
    "tiers, by a column": lambda c: [
        (("0", "P"), _sum(c)),
        *_regions(c, lambda region: ("1", region)),
        *_parts(c, lambda _, district: ("2", district)),
    ],
    "tiers, by blanks": lambda c: [
        (("", ""), _sum(c)),
        *_regions(c, lambda region: (region, "")),
        *_two(c),
    ],
    "tiers, by codes": lambda c: [
        (("US",), _sum(c)),
        *_regions(c, lambda region: (f"0{ord(region) - 64}",)),
        *_parts(c, lambda region, district: (f"0{ord(region) - 64}{ord(district[1])}",)),
    ],
    "tiers, unmarked": lambda c: [
        (("P",), _sum(c)),
        *_regions(c, lambda region: (region,)),
        *_one(c),
    ],
    "regions above their districts": lambda c: sorted(
        [*_regions(c, lambda region: (region,)), *_one(c)], key=lambda row: row[0]
    ),
    "subtotals in some regions": lambda c: [*_regions(c, lambda r: (r, "")), *_two(c)[:6]],
    "totals over two labels": lambda c: [
        (("Q", "w"), _sum(c)),
        *_regions(c, lambda region: (region, "w")),
        *((("Q", age), c[:, j].sum(axis=0)) for j, age in enumerate("xyz")),
        *_parts(c, lambda region, district: (region, district[1])),
    ],
}


def as_csv(rows: Rows) -> str:
    header = ["date", *["place", "part"][: len(rows[0][0])], "cases"]
    days = pd.date_range("2021-01-01", periods=len(rows[0][1])).strftime("%Y-%m-%d")
    lines = (
        [day, *labels, f"{each[at]:.0f}"] for at, day in enumerate(days) for labels, each in rows
    )
    return "".join(",".join(line) + "\n" for line in [header, *lines])


def outcome(path: Path) -> str:
    try:
        notes = ed.read_cases(path, add_up=True).attrs["notes"]
    except ed.EpidriftError:
        return "error"
    return "note" if any("counted twice" in note for note in notes) else "silent"


def main() -> None:
    warnings.simplefilter("ignore", ed.DataWarning)
    table = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cases.csv"
        for (name, layout), dates in itertools.product((SOUND | DOUBLED).items(), (3, 12, 100)):
            tally: Counter[str] = Counter(error=0, note=0, silent=0)
            for seed, mean, cumulative in itertools.product(range(_SEEDS), (1, 100), (False, True)):
                path.write_text(as_csv(layout(districts(seed, dates, mean, cumulative))))
                tally[outcome(path)] += 1
            table[name, dates] = tally
    print(table_text(pd.DataFrame(table).T.rename_axis(["layout", "dates"]).reset_index()))


if __name__ == "__main__":
    main()
