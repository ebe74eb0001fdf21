"""What the pages of all ensembles share: which series leads, how it ends, and how sure that is.

The judgements here are rules of thumb. They choose words and figures, and change no number.
"""

import functools
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from epidrift.experiments.ensembles.statistics.series import MOST_SHOWN, TOTAL, arrays_in
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.reports.page import Section, Tone

NO_FALL = 0.01
"""A series that ends within this share of its highest value has not passed a peak."""
_NO_DELAY = 0.01  # of a run: a peak that comes this early is the start
_LAST_PART, _RISE = 0.05, 0.05  # A curve is rising if it gains so much in this last part of a run.
_NAMED_AS_INFECTED = re.compile(r"(I[a-z]?|[Ii]nfect(ed|ious|ives?)?)([_\d].*)?$")
_NAMED_AS_COUNTER = re.compile(r"total|ever\b|cum|count", re.IGNORECASE)


def counters_of(model: Model) -> dict[str, bool]:
    """For each state that is named as the infected are, whether it only adds up what others do.

    This is all that a headline needs of a model, so a file stores it. I is never a counter.
    """
    equations = model.sde.equations
    names = (*equations.states.names, *model.states)
    if not (doubtful := [name for name in names if name != "I" and _NAMED_AS_INFECTED.match(name)]):
        return {}
    from epidrift.models.structure.graph import dependencies

    counters = dependencies(equations).counters()
    return {name: bool(np.isin(equations.states.locate(name), counters).all()) for name in doubtful}


def guess_infected(headings: Iterable[str], counters: Mapping[str, bool]) -> list[str]:
    """The series that are named as the infected usually are: I, I2, Ih, I_child, Σ I or infected.

    A counter of infections, such as I_cum, is not among them. What `counters_of` has not judged (an
    output, or a state in the file of an earlier release) is judged by its name.
    """
    names = {heading: heading.removeprefix(TOTAL) for heading in headings}
    return [
        heading
        for heading, name in names.items()
        if _NAMED_AS_INFECTED.match(name) and not counters.get(name, _NAMED_AS_COUNTER.search(name))
    ]


def leading_series(changes: Mapping[str, float], peaked: Iterable[str], model: Model) -> str:
    """The series for a headline: I, or else the one whose peak `changes` most.

    That is among the infected, or failing those, among the series that have `peaked` in the run.
    """
    if "I" in changes:
        return "I"
    infected = guess_infected(changes, counters_of(model))
    among = infected or [name for name in peaked if name in changes]
    return max(among or changes, key=lambda name: np.nan_to_num(changes[name]))


def ends_highest(peak: Any, final: Any) -> Any:
    """Whether a series has passed no peak, by the means of its largest and its last values."""
    return final > (1 - NO_FALL) * peak


def rises_and_falls(peak: Any, final: Any, peak_time: Any, t_start: float, t_end: float) -> Any:
    """Whether a series peaks within a run, and then loses over half, by the same means."""
    return (final < peak / 2) & (peak_time > t_start + _NO_DELAY * (t_end - t_start))


def is_rising(t: Array, mean: Array) -> bool:
    """Whether a curve is still rising at the end of a run, as a second wave is."""
    before = np.interp(t[-1] - _LAST_PART * (t[-1] - t[0]), t, mean)
    return bool(mean[-1] > (1 + _RISE) * before > 0)


def tone(diagnostics: Mapping[str, Any]) -> Tone:
    """A page is unsure if its run was warned of. Files of format 1 record only an overflow."""
    return "unsure" if diagnostics["overflowed"] or diagnostics.get("warned") else "plain"


def figure_section(labels: Sequence[str], draw: Callable[[str], Any]) -> Section:
    """A figure for each state and output, since their sizes may differ by far."""
    names = list(arrays_in(labels))
    figures = [functools.partial(draw, name) for name in names[:MOST_SHOWN]]
    if len(names) <= MOST_SHOWN:
        return Section("", figures=figures, brief=True)
    return Section("", [f"The first {MOST_SHOWN} of {len(names):,} are drawn."], figures=figures)
