"""The record that a study's script fills in: claims with computed verdicts, figures and tables."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from epidrift.errors import positive_number, whole_number
from epidrift.experiments.ensembles.summarize import summarize
from epidrift.experiments.result import Result, model_section
from epidrift.experiments.statistics import Z_95, describe_rows
from epidrift.files import PathLike
from epidrift.models.catalog import catalog
from epidrift.reports.page import Page, Section
from epidrift.reports.tables import IN_FULL_FROM, cell, readable, with_error, write_csv

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VERDICTS = ("reproduced", "not reproduced", "inconclusive")
_ERRORS = 3
"""The standard errors within which a verdict is in doubt."""
_NARROW = 0.01
"""A range that is narrower than this share of its size needs more digits."""
_FEWEST_PATHS = 20
_MOST_ROWS, _FIRST_ROWS = 16, 4


class Estimate(NamedTuple):
    """A computed figure and its standard error, which is 0 if it is exact."""

    value: float
    se: float = 0.0

    @classmethod
    def mean(cls, samples: Any) -> "Estimate":
        values = np.asarray(samples, dtype=float)
        return cls(float(values.mean()), float(values.std(ddof=1)) / math.sqrt(values.size))

    @classmethod
    def quantile(cls, samples: Any, level: float) -> "Estimate":
        found = describe_rows(np.asarray(samples)[None], [level])
        name = {0.5: "median"}.get(level, f"q{100 * level:02g}")
        return cls(float(found[name][0]), float(found[f"{name}_se"][0]))

    @classmethod
    def share(cls, count: float, total: int) -> "Estimate":
        """A proportion. Its error is taken with one more case on each side, so is never zero."""
        padded = (count + 1) / (total + 2)
        return cls(count / total, math.sqrt(padded * (1 - padded) / total))

    @classmethod
    def order(cls, convergence: Any, solver: str) -> "Estimate":
        """A strong order, from its 95% interval."""
        row = convergence.orders.loc[solver]
        return cls(row["strong"], (row["strong_high"] - row["strong_low"]) / (2 * Z_95))

    def columns(self, name: str) -> dict[str, float]:
        return {name: self.value, f"{name}_se": self.se}

    def verdict(self, low: float, high: float) -> str:
        """Whether the value lies in a range, if three standard errors leave no doubt."""
        least, most = self.value - _ERRORS * self.se, self.value + _ERRORS * self.se
        if low <= least and most <= high:
            return "reproduced"
        return "not reproduced" if most < low or least > high else "inconclusive"


class Study(Result):
    """A published study, run again.

    Attributes:
        table: The claims: the figure that the source `printed`, if any, the range from `low` to
            `high` that would confirm it, the value `computed` with its standard error, and the
            verdict. A `variant` is a check that we add, such as the same claim with a fault mended.
        tables: Its other numbers, by name.
    """

    def __init__(self, name: str, source: str, seed: int, effort: float) -> None:
        self.name, self.source = name, source
        self.seed = whole_number("seed", seed, least=0)
        self.effort = positive_number("effort", effort)
        self.tables: dict[str, pd.DataFrame] = {}
        self._claims: list[dict[str, Any]] = []
        self._sections: list[Section] = []

    def paths(self, usual: int) -> int:
        """The number of paths to run, where a full effort would run `usual`."""
        return max(_FEWEST_PATHS, round(usual * self.effort))

    def claim(
        self,
        text: str,
        computed: Estimate | float,
        *,
        printed: float | None = None,
        within: float = 0.0,
        low: float = -math.inf,
        high: float = math.inf,
        decisive: bool = True,
        variant: bool = False,
    ) -> None:
        """Set a figure against a `printed` one, or against the range that a statement implies.

        Args:
            within: The printed figure's rounding, or three times its own sampling error.
            decisive: False if what was computed cannot settle the claim.
            variant: True if the check is ours, and no claim of the source's.
        """
        found = computed if isinstance(computed, Estimate) else Estimate(float(computed))
        if printed is not None:
            low, high = printed - within, printed + within
        verdict = found.verdict(low, high) if decisive else "inconclusive"
        stated = {"printed": math.nan if printed is None else printed, "low": low, "high": high}
        self._claims.append(
            {"claim": text, **stated, **found.columns("computed"), "verdict": verdict}
            | {"variant": variant}
        )

    def section(
        self, title: str, *text: str, figures: Sequence[Callable[[], Any]] = (), **tables: Any
    ) -> None:
        """Add text, figures and tables, each a frame or a list of rows that its keyword names."""
        self._sections.append(Section(title, text, figures=figures))
        for name, rows in tables.items():
            frame = self.tables[name] = pd.DataFrame(rows)
            shown = frame if len(frame) <= _MOST_ROWS else frame.head(_FIRST_ROWS)
            part = "" if shown is frame else f", of whose {len(frame)} rows these are the first"
            self._sections.append(
                Section("", [f"{self._csv(name)}{part}:"], table=readable(shown, exact=_exact))
            )

    def _csv(self, table: str) -> str:
        return f"{self.name}-{table.replace('_', '-')}.csv"

    @property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(self._claims)

    def write(self, folder: PathLike) -> list[Path]:
        """The report as NAME.html, and each table as NAME-TABLE.csv, in a folder that exists.

        Use it to keep a study's tables as well as its report.

        Example:
            >>> ed.run_study("sir-demographic", effort=0.02).write(".")[0].name
            'sir-demographic.html'
        """
        tables = {"claims": self.table, **self.tables}
        return [self.report(Path(folder, f"{self.name}.html"))] + [
            write_csv(frame, Path(folder, self._csv(name))) for name, frame in tables.items()
        ]

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """The model of the study, with its spread."""
        return summarize(catalog[self.name], seed=self.seed).plot(ax=ax)

    def _page(self) -> Page:
        """The count of verdicts, the claims, their rule, and the script's sections."""
        claims, variants = (self.table[self.table["variant"] == ours] for ours in (False, True))
        counts = [f"{(claims['verdict'] == word).sum()} {word}" for word in VERDICTS]
        rule = (
            '"Printed" is the source\'s own figure, where it gives one. The range that confirms a '
            "claim is ours: it allows for the source's rounding or sampling error, or is our "
            "reading of a theorem or of a statement in words. A claim is reproduced if the "
            f"computed figure, give or take {_ERRORS} standard errors, lies within that range, and "
            "not reproduced if it lies outside."
        )
        added = Section(
            "Variants that we add",
            ["These are no claims of the source. Each changes one thing, to show a cause."],
            table=_claims_table(variants),
            brief=True,
        )
        closing = self._reproduction("study", None, {"seed": self.seed})
        command = f"epidrift study {self.name} --seed {self.seed} --effort {self.effort:g}"
        return Page(
            f"{self.name}: the study by {self.source}",
            f"Of the source's {len(claims)} claims: {', '.join(counts)}.",
            [
                Section("", figures=[self.plot]),
                Section("The source's claims", table=_claims_table(claims), brief=True),
                *([added] if len(variants) else []),
                Section("How claims are judged", [rule]),
                model_section(catalog[self.name]),
                *self._sections,
                dataclasses.replace(closing, code=self._command or command),
            ],
        )

    def _data(self) -> dict[str, Any]:
        settings = {"study": self.name, "seed": self.seed, "effort": self.effort}
        return settings | {"claims": self.table, "tables": self.tables}


def _claims_table(claims: pd.DataFrame) -> pd.DataFrame:
    """Claims for people to read."""
    shown = pd.DataFrame(
        {
            "claim": claims["claim"],
            "printed": list(map(_exact, claims["printed"])),
            "confirmed by": list(map(_range, claims["low"], claims["high"])),
            "computed": [
                "" if math.isnan(value) else with_error(value, se, _exact)
                for value, se in zip(claims["computed"], claims["computed_se"], strict=True)
            ],
            "verdict": claims["verdict"],
        }
    )
    return shown if shown["printed"].any() else shown.drop(columns="printed")


def _exact(value: float) -> str:
    return f"{value:.6g}" if abs(value) < IN_FULL_FROM else cell(value)


def _range(low: float, high: float) -> str:
    """The range that confirms a claim, in enough digits to tell its ends apart."""
    if math.isinf(low) or math.isinf(high):
        return f"at most {cell(high)}" if math.isinf(low) else f"at least {cell(low)}"
    digits = _exact if high - low < _NARROW * abs(high) else cell
    return " to ".join(dict.fromkeys(map(digits, (low, high))))
