"""What the results of all three methods share: their notes, and the judging of a moment."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from epidrift.errors import warn
from epidrift.experiments.distributions.laws import METHODS, Answer, Method
from epidrift.experiments.result import Result, model_section
from epidrift.models.model import Model
from epidrift.notes import Note, Wording, note, worded
from epidrift.reports.page import Section, Tone, remarks
from epidrift.spelling import argument

LARGE_ERROR = 0.05
"""In a probability, or relative in a moment. An equation that leaves more has not been solved."""
_ROUGH = 0.25  # A moment from paths is warned of if its error is over this share of its size.
_ROUNDING = 1e-12  # relative, after a linear system of some thousands of unknowns


@note
def moment_unresolved(moment: str, name: str, value: float, rougher: float) -> Wording:
    return (
        f"The {moment} of {name} is unknown, and may be infinite: it is {value:.3g}, but "
        f"{rougher:.3g} on a narrower range or a coarser mesh."
    )


@note
def moment_rough(moment: str, name: str, value: float, error: float) -> Wording:
    return (
        f"The {moment} of {name} is {value:.3g} ± {error:.2g}. It rests on few paths.",
        f"Use more {argument('paths')}, or a quantile.",
    )


@note
def large_error(error: float) -> Wording:
    return f"A probability may be off by as much as {error:.2g}."


class Moment(NamedTuple):
    """A mean or a standard deviation, with its error. All are NaN if it is unknown."""

    value: float = math.nan
    error: float = math.nan
    relative_error: float = math.nan


class Solved(Result):
    """A result that an equation or a simulation gave.

    Attributes:
        method: "master", "fokker-planck" or "simulation".
        error: The largest error of any probability, or of any mean or sd as a share of its
            quantity's size. That of a simulation holds at 99.7%, as three standard errors do.
        notes: How it was found, and what to know about it.
    """

    error: float

    def __init__(
        self, model: Model, method: Method, answer: Answer[Any], options: Mapping[str, Any]
    ) -> None:
        self.method, self.seed = method, options.get("seed")
        self._model, self._answer, self._options = model, answer, options
        self._notes, self._is_doubtful = list(answer.notes), False
        self._doubt(*answer.doubts)
        if method != "simulation" and answer.error > LARGE_ERROR:
            self._doubt(large_error(answer.error))

    @property
    def notes(self) -> list[str]:
        return worded(self._notes)

    def _doubt(self, *doubts: Note) -> None:
        if new := [each for each in dict.fromkeys(doubts) if each not in self._notes]:
            self._notes += new
            self._is_doubtful = True
            warn(*new)

    def _judged(
        self, moment: str, name: str, values: tuple[float, float], size: float, margin: float
    ) -> Moment:
        """A moment from a better and a rougher value. Their gap adds to the `margin`."""
        value, rougher = values
        margin += _ROUNDING * abs(value)
        change = 0.0 if value == rougher or math.isnan(value) else abs(value - rougher)
        if self.method != "simulation" and not change <= LARGE_ERROR * size:
            self._doubt(moment_unresolved(moment, name, value, rougher))
            return Moment()
        if self.method == "simulation" and change + margin > _ROUGH * size:
            self._doubt(moment_rough(moment, name, value, change + margin))
        return Moment(
            value, change + margin, (change + margin) / size if 0 < size < math.inf else 0.0
        )

    @property
    def _tone(self) -> Tone:
        return "unsure" if self._is_doubtful else "plain"

    @property
    def _provenance(self) -> str:
        return f"By {METHODS[self.method]}, with an error of {self.error:.1g}."

    def _closing_sections(self, verb: str) -> list[Section]:
        is_whole = self.method == "master" or any(
            str(each.values.get("solver")).startswith("jumps") for each in self._notes
        )
        return [
            *remarks("Notes", list(dict.fromkeys(self._notes))),
            model_section(self._model, "jumps:exact" if is_whole else ""),
            self._reproduction(verb, self._model, self._options),
        ]

    def _data(self) -> dict[str, Any]:
        return {
            "model": self._model.name,
            **self._options,
            "error": self.error,
            "notes": self.notes,
        }
