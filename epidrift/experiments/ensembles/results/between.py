"""How far an answer from the saved times alone may be off, for paths that cannot be solved again.

Each straight line between two saved values is carried on over the interval on either side. A path
seldom leaves what those lines enclose, be it at a smooth top, at a corner or by its noise.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from epidrift.errors import percent
from epidrift.experiments.ensembles.run_settings import Settings, start_time, tolerated_error
from epidrift.experiments.ensembles.statistics.answers import Distribution
from epidrift.experiments.ensembles.statistics.path_answers import (
    PEAK_TIME,
    Barrier,
    answer_at_times,
    is_a_time,
    row_of,
)
from epidrift.experiments.statistics import describe_rows
from epidrift.models.expressions.layout import Array
from epidrift.notes import Note, Wording, note
from epidrift.spelling import argument

_FEWEST_TIMES = 3  # for a line to be carried on over each interval


def blind_spot(
    t: Array,
    has_output: bool,
    settings: Settings,
    diagnostics: Mapping[str, Any],
    since: float,
) -> str:
    """Why the saved times `t` set no bound on what some series do from a time on, if so."""
    reasons = {
        f"nothing is saved before t = {t[0]:.10g}": t[0] > max(start_time(settings), since),
        f"nothing is saved after t = {t[-1]:.10g}": t[-1] < settings["t_end"],
        "too few times are saved": len(t) < _FEWEST_TIMES,
        "events come between them": any(diagnostics.get("events", {}).values()),
        "an output may do anything between them": has_output,
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


@np.errstate(all="ignore")
def between_saved_times(
    t: Array,
    y: Array,
    settings: Settings,
    found: Distribution,
    question: str | Barrier,
    since: float,
) -> tuple[Distribution, list[Note]]:
    """An answer on (times, paths), with how far it may be off as its step errors, and any doubt."""
    if not y.size:
        return found, []
    other = describe_rows(_other_reading(t, y, question, since)[None], ())
    size = abs(found.mean - (start_time(settings) if is_a_time(question) else 0))
    chances = found.probability.estimate, other["paths"][0] / y.shape[1]
    shares = np.nan_to_num(
        [abs(other["mean"][0] - found.mean) / size, np.ptp(chances) / max(chances)]
    )
    errors = {
        name: (float(share), 0.0)
        for name, share in zip(("mean", "probability"), shares, strict=True)
    }
    is_off = shares.max() > tolerated_error(settings)
    doubts = [saved_times_miss_it(found.question, percent(shares.max()))] if is_off else []
    return replace(found, step_errors=errors), doubts


def _other_reading(t: Array, y: Array, question: str | Barrier, since: float) -> Array:
    """Each path's answer, if it did the most that the lines allow between the saved times."""
    if question == "time average":  # Noise cancels in an average, and every other time will do.
        kept = np.append(np.arange(0, len(t) - 1, 2), len(t) - 1)
        return answer_at_times(t[kept], y[kept], question, since)
    sign = question.sign if isinstance(question, Barrier) else 1
    y, gaps = sign * y, np.diff(t)[:, None]
    slopes, reach = np.diff(y, axis=0) / gaps, np.fmax(y[:-1], y[1:])
    reach[1:] = np.fmax(reach[1:], y[1:-1] + slopes[:-1] * gaps[1:])
    reach[:-1] = np.fmax(reach[:-1], y[1:-1] - slopes[1:] * gaps[:-1])
    if row_of(question) == PEAK_TIME:
        return answer_at_times(t, y, question) + gaps[reach.argmax(axis=0), 0] / 2
    return answer_at_times(t[:-1], sign * reach, question)


@note
def saved_times_miss_it(question: str, by: str) -> Wording:
    return (
        f"{question}: only the saved times are known, and the answer may be off by {by}.",
        f"Ask the run that simulate returns, or give that a smaller {argument('save_at')}.",
    )
