"""The incidental parameter problem (Neyman and Scott 1948), which panels of short series have.

Each unknown in a mean absorbs the scatter of one of the N values. With m of them, the estimate of a
variance is low by a share m / N, and its standard error is a share √(2 / N).
"""

import math

from epidrift.errors import listing
from epidrift.experiments.fitting.filtering.state_space import StateSpaceModel
from epidrift.experiments.fitting.panel import Panel
from epidrift.models.expressions.tables import places_in
from epidrift.notes import Note, Wording, note

_MOST_BIAS = 0.5  # in standard errors, at which a 95% interval covers 92%


@note
def spread_too_small(labels: list[str], specific: int, values: int, bias: float) -> Wording:
    return (
        f"The {specific:,} specific unknowns absorb some of the scatter of the {values:,} values. "
        f"So maximum likelihood makes the noise that is set by {listing(labels)} too small, by "
        f"about {bias:.1f} standard errors, and the intervals too narrow.",
        "Read these from .draws, which allows for that as forecasts do, or use ed.sample.",
    )


def incidental_notes(panel: Panel) -> list[Note]:
    """A note if shared unknowns that set only a spread are estimated with much bias."""
    spaces = [each.state_space for each in panel.problems.values()]
    in_mean = _is_in_a_mean(spaces[0])
    spreads = [panel.unknowns.labels[k] for k in range(panel.shared) if not in_mean[k]]
    specific = len(panel) * sum(in_mean[panel.shared :])
    values = sum(int(space.data.reported.sum()) for space in spaces)
    bias = specific / math.sqrt(2 * values)
    is_biased = panel.is_pooled and spreads and bias > _MOST_BIAS
    return [spread_too_small(spreads, specific, values, bias)] if is_biased else []


def _is_in_a_mean(space: StateSpaceModel) -> list[bool]:
    """For each unknown, whether it moves the model without noise, or the mean of a report."""
    sde = space.model.sde
    formulas = [*sde.equations.drift, *sde.start_formulas.values()]
    formulas += [each for rule in sde.equations.events for each in rule.formulas]
    for column in space.formulas:
        formulas += [column.terms[column.running_total], column.reported_share]
    places = places_in(formulas)
    return [each.initial or each.place in places for each in space.unknowns]
