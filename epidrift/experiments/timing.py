"""Notes on how a model's tables, events and switches in time fit the span of a run.

They follow from the model alone, so simulations, comparisons, thresholds and fits all give them.
"""

from epidrift.models.formulas.rules import MOST_JUMPS
from epidrift.models.model import Model
from epidrift.models.structure import reach
from epidrift.notes import Note, Wording, note


def timing_doubts(model: Model, t_end: float) -> list[Note]:
    """What makes a run to `t_end` wrong, and is to be warned of."""
    doubts = [each.note for each in _overruns(model, t_end) if each.grave]
    timing = model.sde.timing(t_end)
    if timing.instants.size:
        doubts.append(rate_holds_at_an_instant(float(timing.instants[0])))
    if not timing.proved:
        doubts.append(jumps_may_be_missing())
    elif not timing.complete:
        doubts.append(rate_jumps_too_often())
    return doubts


def timing_notes(model: Model, t_end: float) -> list[Note]:
    """What may be meant, and is only noted: tables that are held, and events that are never due."""
    sde = model.sde
    idle = reach.idle_events(sde.equations, sde.values, sde.t_start, t_end)
    return [*held_table_notes(model, t_end), *idle]


def held_table_notes(model: Model, t_end: float, least_rows: int = 0) -> list[Note]:
    """A note for each table of `least_rows` or more whose end value np.interp holds in the run."""
    held = (each for each in _overruns(model, t_end) if not each.grave)
    return [each.note for each in held if each.rows >= least_rows]


def _overruns(model: Model, t_end: float) -> list[reach.Overrun]:
    sde = model.sde
    return reach.overruns(sde.equations, sde.values, sde.outputs.formulas, sde.t_start, t_end)


@note
def rate_holds_at_an_instant(t: float) -> Wording:
    return (
        f"A rate holds only at the instant t == {t:g}, so its effect is none, or is set by the "
        "step.",
        f"Give it a duration, as in np.where((t >= {t:g}) & (t < {t + 1:g}), …).",
    )


@note
def rate_jumps_too_often() -> Wording:
    return (
        f"A rate jumps over {MOST_JUMPS:,} times, and the steps do not land on them.",
        "Use its average, or a shorter horizon.",
    )


@note
def jumps_may_be_missing() -> Wording:
    return (
        "A condition in t stays so near to its limit, or changes so fast, that the times at which "
        "it switches cannot be proved complete. The steps may pass over some.",
        "Write it with t in one place, as in np.cos(w*t) > c or t % 365 < 1.",
    )
