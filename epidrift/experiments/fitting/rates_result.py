"""The result of `estimate_rates`."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import EpidriftError
from epidrift.experiments.dynamics.ode import ode_solution
from epidrift.experiments.fitting.noted_result import NotedResult
from epidrift.experiments.fitting.observations.frames import elapsed_days
from epidrift.experiments.result import model_section
from epidrift.models.catalog import catalog
from epidrift.models.model import Model, revised
from epidrift.reports.page import Page, Section, remarks
from epidrift.reports.tables import cell

if TYPE_CHECKING:
    from matplotlib.axes import Axes

STATES = ["S", "I", "R", "D"]
UNITS = {"transmission": "per person per day", "recovery": "per day", "mortality": "per day"}
_TOLERATED_FACTOR = 1.25  # between the last counts and the model's. It is a rule of thumb.


@dataclass(eq=False, repr=False)
class Rates(NotedResult):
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

    def model(self) -> Model:
        """SIRD with these rates and noise levels. t = 0 is the first date with an active case.

        Use it to simulate what the mean rates imply.

        Example:
            >>> import numpy as np, pandas as pd
            >>> t = np.arange(30)
            >>> counts = {"confirmed": 100 + 6 * t, "recovered": 5 * t, "deaths": t}
            >>> cases = pd.DataFrame(counts, pd.date_range("2020-03-01", periods=30))
            >>> ed.estimate_rates(cases, population=1e6).model().states
            ('S', 'I', 'R', 'D')
        """
        if negative := [rate for rate, mean in self._means.items() if mean < 0]:
            raise EpidriftError(
                f"The mean {negative[0]} rate is {self._means[negative[0]]:.3g}, because a "
                "cumulative count falls. Choose a start and an end that leave the fall out."
            )
        sird = (
            catalog["sird-peru"]
            .with_parameters(lam=self.transmission, gamma=self.recovery, mu=self.mortality)
            .with_parameters(**{f"sigma_{state}": level for state, level in self.noise.items()})
            .with_initial(**self._outbreak.iloc[0][STATES])
        )
        return revised(sird, sird.sde, name="sird", t_end=float(elapsed_days(self._outbreak)[-1]))

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """The daily rates and their means. Transmission is drawn as λ × population."""
        from epidrift.reports.figures.rates import daily_rates

        scales = pd.Series({"transmission": self.population, "recovery": 1, "mortality": 1})
        return daily_rates(ax, self.table[list(UNITS)] * scales, pd.Series(self._means) * scales)

    @property
    def _means(self) -> dict[str, float]:
        return {rate: getattr(self, rate) for rate in UNITS}

    @property
    def _outbreak(self) -> pd.DataFrame:
        """The table from the first date with an active case."""
        return self.table.loc[(self.table["I"] > 0).idxmax() :]

    @functools.cached_property
    def _replayed(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """The reported counts, and those that the mean rates give without noise."""
        states = self._outbreak[STATES]
        solved = pd.DataFrame(
            ode_solution(self.model(), elapsed_days(states)), states.index, STATES
        )
        reported, modelled = (
            pd.DataFrame({"confirmed": self.population - x.S, "recovered": x.R, "deaths": x.D})
            for x in (states, solved)
        )
        return reported, modelled

    def _replay_figure(self) -> "Axes":
        from epidrift.reports.figures.rates import counts_against_model

        return counts_against_model(None, *self._replayed)

    def _verdict(self) -> tuple[str, bool]:
        """How the model's last counts compare with the reported ones, and whether they agree."""
        reported, modelled = (counts.iloc[-1] for counts in self._replayed)
        larger, smaller = np.maximum(modelled, reported), np.minimum(modelled, reported)
        agree = bool((larger <= _TOLERATED_FACTOR * smaller).all())
        verdict = (
            f"The mean rates {'reproduce' if agree else 'do not reproduce'} the counts on "
            f"{cell(self.table.index[-1])} to within {_TOLERATED_FACTOR - 1:.0%}. They give "
            f"{modelled.confirmed:,.0f} cases and {modelled.deaths:,.0f} deaths, where "
            f"{reported.confirmed:,.0f} and {reported.deaths:,.0f} were reported."
        )
        return verdict, agree

    def _page(self) -> Page:
        """The rates and the notes, and then the model that they make, if they make one."""
        first, last = cell(self.table.index[0]), cell(self.table.index[-1])
        summary = pd.DataFrame(
            {
                "rate": list(UNITS),
                "mean": list(self._means.values()),
                "median": self.table[list(UNITS)].median().to_numpy(),
                "unit": list(UNITS.values()),
            }
        )
        noise = ", ".join(f"{state} {level:.3g}" for state, level in self.noise.items())
        sections = [
            Section(
                "Rates",
                facts={"Noise levels σ that the residuals imply": noise},
                figures=[self.plot],
                table=summary,
                brief=True,
            ),
            *remarks("Notes on the data", self._notes),
        ]
        verdict, agree = "A mean rate is negative, so these rates make no model.", False
        if min(self._means.values()) >= 0:
            verdict, agree = self._verdict()
            sections += [
                Section("The model against the data", figures=[self._replay_figure]),
                model_section(self.model()),
            ]
        options = {"population": self.population, "start": first, "end": last}
        sections.append(self._reproduction("estimate_rates", None, options, subject="cases"))
        return Page(
            f"SIRD rates, {first} to {last}", verdict, sections, "plain" if agree else "unsure"
        )

    def _data(self) -> dict[str, Any]:
        return self._means | {
            "noise": self.noise,
            "population": self.population,
            "notes": self.notes,
            "table": self.table,
        }
