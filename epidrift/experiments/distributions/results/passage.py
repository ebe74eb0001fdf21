"""The result of `first_passage`."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epidrift.errors import EpidriftError
from epidrift.experiments.accuracy.refinement import STANDARD_ERRORS
from epidrift.experiments.distributions.laws import Answer, Method, PassageTime, UnfitError
from epidrift.experiments.distributions.questions import Passage
from epidrift.experiments.distributions.results.base import Solved
from epidrift.models.calendar import is_date
from epidrift.models.tracing.shapes import finite_array
from epidrift.notes import Wording, note
from epidrift.reports.page import Page, Section
from epidrift.reports.tables import cell, readable
from epidrift.spelling import argument

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PLOTTED_TIMES, _PLOTTED_SDS = 41, 3


@note
def too_long_for_floats() -> Wording:
    return "The mean time is beyond what can be computed, about 1e270, and is given as infinite."


class FirstPassage(Solved):
    """The time at which a level is first reached, on the model's clock.

    Attributes:
        probability: That it is ever reached.
        mean, sd: Of the time, given that it is. The mean is infinite if it never is.
        table: Those three, each with its error.
    """

    def __init__(
        self,
        question: Passage,
        method: Method,
        answer: Answer[PassageTime],
        options: Mapping[str, Any],
    ) -> None:
        super().__init__(question.model, method, answer, options)
        time, rougher, self._question = answer.value, answer.rougher or answer.value, question
        if time.probability and math.isinf(time.mean):
            self._doubt(too_long_for_floats())
        # An equation's error is a relative one in the moments. From paths, the step's error is of
        # order 1/2, so the truth is near 2 · time − rougher. This is the sampling error of that.
        margins = STANDARD_ERRORS * np.hypot(2 * time.standard_errors, rougher.standard_errors)
        if method != "simulation":
            margins += answer.error * time.mean
        mean = self._judged("mean", "the time", (time.mean, rougher.mean), time.mean, margins[0])
        size = np.hypot(time.mean, time.sd)
        sd = self._judged("sd", "the time", (time.sd, rougher.sd), size, margins[1])
        self.probability, self.sd = time.probability, sd.value
        self.mean = question.model.t_start + mean.value
        self.error = float(np.nanmax([answer.error, mean.relative_error, sd.relative_error]))
        self.table = pd.DataFrame(
            {
                "quantity": ["probability", "mean", "sd"],
                "value": [self.probability, self.mean, self.sd],
                "error": [answer.error, mean.error, sd.error],
            }
        )

    def cdf(self, t: Any) -> Any:
        """The probability that the level has been reached by a time or a date, or by each of some.

        Use it for the chance of extinction within a year, or of a full ward by some day.

        Example:
            >>> print(f"{ed.first_passage(ed.catalog['gbm'], 'X', above=2).cdf(1):.3f}")
            0.466
        """
        model = self._model
        given = model.calendar.time("t", t) if is_date(t) else model.calendar.times("t", t)
        times = finite_array("t", given) - model.t_start
        distinct, places = np.unique(times.clip(0), return_inverse=True)
        try:
            chances = self._answer.value.cdf(distinct)[places].reshape(times.shape) * (times >= 0)
        except UnfitError as reason:
            raise EpidriftError(
                f"The distribution function cannot be found up to {argument('t', times.max(), 'g')}"
                f", since {reason}. Ask for earlier times."
            ) from None
        return chances if times.ndim else float(chances)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """The probability of having reached the level, against time."""
        from epidrift.reports.figures import distributions

        model = self._model
        end = self.mean + _PLOTTED_SDS * np.nan_to_num(self.sd)
        end = end if math.isfinite(end) and end > model.t_start else model.t_end
        t = np.linspace(model.t_start, end, _PLOTTED_TIMES)
        return distributions.passage(ax, t, self.cdf(t), self._event, model.time_unit)

    @property
    def _event(self) -> str:
        level = self._question.level
        return f"{self._question.quantity.name} {'≤' if level.below else '≥'} {level.value:g}"

    def _page(self) -> Page:
        model, probability = self._model, f"{self.probability:.6g}"
        verdict = f"{self._event} is reached with probability {probability}."
        if self.probability and not math.isnan(self.mean):
            sd = "" if math.isnan(self.sd) else f", with an sd of {cell(self.sd)}"
            given = "The time" if probability == "1" else "If so, the time"
            mean = f"{cell(self.mean)} {model.time_unit}".strip()
            verdict += f" {given} has the mean {mean}{sd}."
        sections = [
            Section("", figures=[self.plot], brief=True),
            Section("", table=readable(self.table), brief=True),
            *self._closing_sections("first_passage"),
        ]
        title = f"First passage to {self._event} in {model.name}"
        return Page(title, f"{verdict} {self._provenance}", sections, self._tone)

    def _data(self) -> dict[str, Any]:
        figures = {"probability": self.probability, "mean": self.mean, "sd": self.sd}
        return super()._data() | figures | {"table": self.table}
