"""What the pages of all ensembles share: which series leads, how it ends, and how sure that is.

The judgements here are rules of thumb. They choose words and figures, and change no number.
"""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from epidrift.experiments.ensembles.statistics.series import MOST_SHOWN, Selection, arrays_in
from epidrift.models.expressions.layout import Array
from epidrift.reports.page import Section, Tone

_NO_FALL = 0.01
"""A series that ends within this share of its highest value has not passed a peak."""
_LAST_PART, _RISE = 0.05, 0.05  # A curve is rising if it gains so much in this last part of a run.


def leading_series(infected: Selection | None, names: Collection[str]) -> list[str]:
    """The names, among some, that a headline or a plot singles out. The first is the main one.

    They are the `infected`, from the last. Failing those it is the series named I, or the only one
    that there is. Otherwise there is none.
    """
    declared = [infected] if isinstance(infected, str) else infected or []
    if leading := [name for name in reversed(declared) if name in names]:
        return leading
    arrays = arrays_in(list(names))
    return [name for name in arrays if name in names and (name == "I" or len(arrays) == 1)]


def ends_highest(peak: Any, final: Any) -> Any:
    """Whether a series has passed no peak, by the means of its largest and its last values."""
    return final > (1 - _NO_FALL) * peak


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
