"""SIRD rates read off cumulative counts by central differences, with no model being fitted."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.data.findings import counted, days
from epidrift.errors import EpidriftError, positive_number
from epidrift.experiments.ensembles.series import ode_solution
from epidrift.experiments.fitting.frames import DAY, moment, numeric_columns
from epidrift.experiments.result import Result, model_section
from epidrift.models.catalog import catalog
from epidrift.models.model import Model, revised
from epidrift.reports.page import Page, Section
from epidrift.reports.tables import cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes

COUNTS = ("confirmed", "recovered", "deaths")
_UNITS = {"transmission": "per person per day", "recovery": "per day", "mortality": "per day"}
_TOLERATED_FACTOR = 1.25
_MEDIAN_SIZE = 0.6744897501960817  # of a standard normal variate


def estimate_rates(
    cases: pd.DataFrame, *, population: float, start: Any = None, end: Any = None
) -> "Rates":
    """Daily SIRD rates, and their means from `start` to `end`.

    With S = population − confirmed and I = confirmed − recovered − deaths, the rates are
    −S′/(SI), recovered′/I and deaths′/I. Slopes are central differences over the whole series,
    so a window's first and last dates use their neighbours outside it.

    Args:
        cases: Cumulative `confirmed`, `recovered` and `deaths`, indexed by date.
        start, end: The window, with both ends. By default all dates.
    """
    population = positive_number("population", population)
    reported = numeric_columns("cases", cases, COUNTS)
    if not isinstance(reported.index, pd.DatetimeIndex):
        raise EpidriftError(
            f"cases must be indexed by date, not by numbers such as {reported.index[0]}. "
            "Use read_cases, or set_index."
        )
    counts, notes = _filled(reported)
    if population <= counts["confirmed"].max():
        raise EpidriftError(
            f"population={population:g} must exceed the {cell(counts['confirmed'].max())} "
            "confirmed cases. Give the number of people, in the unit of the counts."
        )
    inside = _window(counts.index, start, end)
    t = _elapsed(counts)
    S = population - counts["confirmed"]
    I = counts["confirmed"] - counts["recovered"] - counts["deaths"]
    active = I.where(I > 0)
    table = pd.DataFrame(
        {
            "transmission": np.gradient(counts["confirmed"], t) / (S * active),
            "recovery": np.gradient(counts["recovered"], t) / active,
            "mortality": np.gradient(counts["deaths"], t) / active,
            "S": S,
            "I": I,
            "R": counts["recovered"],
            "D": counts["deaths"],
        }
    )[inside]
    usable = (table["I"] > 0).to_numpy()
    if usable.sum() < 2:
        raise EpidriftError(
            f"From {cell(table.index[0])} to {cell(table.index[-1])}, confirmed exceeds recovered "
            "plus deaths on fewer than two dates. Give cumulative counts, or another start and end."
        )
    # A date stands for the days around it, so that a densely reported spell does not weigh more.
    weights = np.gradient(t)[inside][usable]
    means = {rate: float(np.average(table[rate][usable], weights=weights)) for rate in _UNITS}
    notes += _doubts(table)
    noise = _noise_levels(table[usable], **means)
    return Rates(**means, noise=noise, table=table, population=population, notes=tuple(notes))


def _elapsed(frame: pd.DataFrame) -> Any:
    return ((frame.index - frame.index[0]) / DAY).to_numpy()


def _filled(reported: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The counts without blanks, and how each blank was dealt with."""
    counts, notes = reported.copy(), []
    for name, column in reported.items():
        if column.isna().all():
            raise EpidriftError(f"The column {name!r} of cases is all blank. Give its counts.")
        if len(negative := column.index[column < 0]):
            raise EpidriftError(
                f"The column {name!r} of cases is negative on {_some(negative)}. "
                "Give cumulative counts, and NaN for a missing one."
            )
        early = column.index < column.first_valid_index()
        counts[name] = column.interpolate("time", limit_area="inside").mask(early, 0.0)
        bridged = column.isna() & counts[name].notna() & ~early
        for blank, remedy in ((early, "taken as 0"), (bridged, "interpolated linearly")):
            if len(dates := column.index[blank]):
                notes.append(f"{name} is blank, and {remedy}, on {_some(dates)}.")
    if len(late := counts.index[counts.isna().any(axis=1)]):
        notes.append(f"A series has ended before, and so the rates leave out, {_some(late)}.")
    counts = counts.dropna()
    if len(counts) < 3:
        raise EpidriftError(
            f"cases has counts on {counted(counts, 'date')}. Central differences need 3 or more."
        )
    if len(set(np.diff(_elapsed(counts)))) > 1:
        notes.append(
            "The dates are unevenly spaced. None was added: the differences and the means allow "
            "for the spacing."
        )
    return counts, notes


def _some(dates: pd.DatetimeIndex) -> str:
    return f"{counted(dates, 'date')}: {days(dates)}"


def _window(dates: pd.DatetimeIndex, start: Any, end: Any) -> Any:
    first = dates[0] if start is None else moment("start", start)
    last = dates[-1] if end is None else moment("end", end)
    inside = (first <= dates) & (dates <= last)
    if inside.sum() < 2:
        raise EpidriftError(
            f"start={cell(first)} and end={cell(last)} hold fewer than two dates. Choose a window "
            f"between {cell(dates[0])} and {cell(dates[-1])}."
        )
    return inside


def _doubts(table: pd.DataFrame) -> list[str]:
    notes = []
    if len(idle := table.index[table["I"] <= 0]):
        notes.append(f"There is no active case, and so no rate, on {_some(idle)}.")
    for rate in _UNITS:
        if len(negative := table.index[table[rate] < 0]):
            notes.append(f"A count falls, so the {rate} rate is negative, on {_some(negative)}.")
    return notes


def _noise_levels(
    table: pd.DataFrame, transmission: float, recovery: float, mortality: float
) -> dict[str, float]:
    """σ in dX = f dt + σX dW, from the changes between dates that the mean rates leave over.

    A median is used, because a backlog, or the first days of a count, would decide a mean square.
    """
    x = table[list("SIRD")].to_numpy().T
    infection, I = transmission * x[0] * x[1], x[1]
    drift = np.array(
        [-infection, infection - (recovery + mortality) * I, recovery * I, mortality * I]
    )
    steps = np.diff(_elapsed(table))
    residuals = np.diff(x) - (drift[:, 1:] + drift[:, :-1]) / 2 * steps
    scales = (x[:, 1:] + x[:, :-1]) / 2 * np.sqrt(steps)
    return {
        state: float(np.median(abs(r[s > 0]) / s[s > 0])) / _MEDIAN_SIZE if (s > 0).any() else 0.0
        for state, r, s in zip("SIRD", residuals, scales, strict=True)
    }


@dataclass(eq=False, repr=False)
class Rates(Result):
    """Mean SIRD rates over a window.

    Attributes:
        transmission: λ in λSI, per person per day.
        recovery, mortality: Per day.
        noise: For each of S, I, R and D, the σ of a noise σX dW that would explain the residuals.
        table: The three rates and the four states on each date of the window.
        notes: How blanks were filled, and which dates are in doubt.
    """

    transmission: float
    recovery: float
    mortality: float
    noise: Mapping[str, float]
    table: pd.DataFrame
    population: float
    notes: tuple[str, ...]

    def model(self) -> Model:
        """SIRD with these rates and noise levels. t = 0 is the first date with an active case."""
        if negative := [rate for rate, mean in self._means.items() if mean < 0]:
            raise EpidriftError(
                f"The mean {negative[0]} rate is {self._means[negative[0]]:.3g}, because a "
                "cumulative count falls. Choose a start and an end that leave the fall out."
            )
        sird = (
            catalog["sird-peru"]
            .with_parameters(lam=self.transmission, gamma=self.recovery, mu=self.mortality)
            .with_parameters(**{f"sigma_{state}": level for state, level in self.noise.items()})
            .with_initial(**self._outbreak.iloc[0][list("SIRD")])
        )
        return revised(sird, sird.sde, name="sird", t_end=float(_elapsed(self._outbreak)[-1]))

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """The daily rates and their means. Transmission is drawn as λ × population."""
        from epidrift.reports.rates import daily_rates

        scales = pd.Series({"transmission": self.population, "recovery": 1, "mortality": 1})
        return daily_rates(ax, self.table[list(_UNITS)] * scales, pd.Series(self._means) * scales)

    @property
    def _means(self) -> dict[str, float]:
        return {rate: getattr(self, rate) for rate in _UNITS}

    @property
    def _outbreak(self) -> pd.DataFrame:
        return self.table.loc[(self.table["I"] > 0).idxmax() :]

    @functools.cached_property
    def _replayed(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The reported counts, and those that the mean rates give without noise."""
        states = self._outbreak[list("SIRD")]
        solved = pd.DataFrame(
            ode_solution(self.model(), _elapsed(states)), states.index, list("SIRD")
        )
        reported, modelled = (
            pd.DataFrame({"confirmed": self.population - x.S, "recovered": x.R, "deaths": x.D})
            for x in (states, solved)
        )
        return reported, modelled

    def _replay_figure(self) -> "Axes":
        from epidrift.reports.rates import counts_against_model

        return counts_against_model(None, *self._replayed)

    def _page(self) -> Page:
        first, last = cell(self.table.index[0]), cell(self.table.index[-1])
        summary = pd.DataFrame(
            {
                "rate": list(_UNITS),
                "mean": list(self._means.values()),
                "median": self.table[list(_UNITS)].median().to_numpy(),
                "unit": list(_UNITS.values()),
            }
        )
        noise = ", ".join(f"{state} {level:.3g}" for state, level in self.noise.items())
        facts = {"Noise levels σ that the residuals imply": noise}
        sections = [Section("Rates", facts=facts, figures=[self.plot], table=summary, brief=True)]
        verdict, sound = "A mean rate is negative, so these rates make no model.", False
        if min(self._means.values()) >= 0:
            reported, modelled = (counts.iloc[-1] for counts in self._replayed)
            close = np.maximum(modelled, reported) <= _TOLERATED_FACTOR * np.minimum(
                modelled, reported
            )
            sound = bool(close.all())
            verdict = (
                f"The mean rates {'reproduce' if sound else 'do not reproduce'} the counts on "
                f"{last} to within {_TOLERATED_FACTOR - 1:.0%}. They give "
                f"{modelled.confirmed:,.0f} cases and {modelled.deaths:,.0f} deaths, where "
                f"{reported.confirmed:,.0f} and {reported.deaths:,.0f} were reported."
            )
            sections.append(Section("The model against the data", figures=[self._replay_figure]))
            sections.append(model_section(self.model()))
        if self.notes:
            sections.insert(1, Section("Notes on the data", self.notes, brief=True))
        options = {"population": self.population, "start": first, "end": last}
        sections.append(self._reproduction("estimate_rates", None, options, subject="cases"))
        return Page(
            f"SIRD rates, {first} to {last}", verdict, sections, "plain" if sound else "unsure"
        )

    def _data(self) -> dict[str, Any]:
        return self._means | {
            "noise": self.noise,
            "population": self.population,
            "notes": self.notes,
            "table": self.table,
        }
