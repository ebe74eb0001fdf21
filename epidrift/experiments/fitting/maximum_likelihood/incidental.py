"""The incidental parameter problem (Neyman and Scott 1948), which panels of short series have.

Each unknown in a mean absorbs the scatter of one of the N values. With m of them, the estimate of a
variance is low by a share m / N, and its standard error is a share √(2 / N).
"""

import math
from collections.abc import Iterator

import numpy as np

from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.panel import Panel
from epidrift.experiments.fitting.problem import acting_on
from epidrift.models.expressions.tables import places_in
from epidrift.notes import Note, Wording, note

_MOST_BIAS = 0.5  # in standard errors, at which a 95% interval covers 92%


@note
def spread_too_small(label: str, specific: int, values: int, bias: float) -> Wording:
    return (
        f"{specific:,} specific unknowns absorb some of the scatter of {values:,} values. So "
        f"maximum likelihood makes the noise that is set by {label} too small, by about "
        f"{bias:.1f} standard errors, and the intervals too narrow.",
        "Read these from .draws, which allows for that as forecasts do, or use ed.sample.",
    )


def incidental_notes(panel: Panel) -> Iterator[Note]:
    """A note for each shared unknown that sets only a spread, and is estimated with much bias."""
    if not panel.is_pooled:
        return
    problems, unknowns, shared = list(panel.problems.values()), panel.unknowns, panel.shared
    model, space = problems[0].model, problems[0].state_space
    acts = np.array([acting_on(model, unknowns, [column]) for column in space.formulas])
    counts = np.sum([each.state_space.data.reported.sum(axis=0) for each in problems], axis=0)
    in_mean = np.array(_is_in_a_mean(space))
    for spread in np.flatnonzero(~in_mean[:shared]):
        columns = acts[:, spread]
        specific = len(panel) * int((acts[columns].any(axis=0) & in_mean)[shared:].sum())
        values = max(int(counts[columns].sum()), 1)
        if (bias := specific / math.sqrt(2 * values)) > _MOST_BIAS:
            yield spread_too_small(unknowns.labels[spread], specific, values, bias)


def _is_in_a_mean(space: StateSpaceModel) -> list[bool]:
    """For each unknown, whether it may move the model without noise, or the mean of a report."""
    sde = space.model.sde
    formulas = [*sde.equations.drift, *sde.start_formulas.values()]
    formulas += [each for rule in sde.equations.events for each in rule.formulas]
    for column, law in zip(space.formulas, space.data.observe.values(), strict=True):
        formulas += [column.terms[column.running_total], column.reported_share]
        formulas += [each for name, each in column.settings.items() if not law.is_positive(name)]
    places = places_in(formulas)
    return [each.initial or each.place in places for each in space.unknowns]
