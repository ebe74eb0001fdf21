"""Counting what happened to the paths, so that nothing is repaired silently."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from epidrift.engine.problem import BLOCKED
from epidrift.engine.run import Excursions
from epidrift.errors import listing, percent, warn
from epidrift.models.model import Model

LEFT_OUT = "Those jumps were left out."


class DiagnosticCounts:
    """The excursions of paths, added up batch by batch."""

    def __init__(self, model: Model) -> None:
        self._guarded = [model.states[state] for state in model.sde.equations.nonnegative]
        self._paths = self._lost = self._crossed = self._thrown = 0
        self._model, self._stuck = model, Counter[int]()
        self._scale = float(np.abs(model.sde.start).max())
        self._far = 1000 * max(self._scale, 1.0)
        self._crossed_by_state, self._blocked = np.zeros((2, len(self._guarded)), dtype=int)
        self._summed_depths, self._deepest = np.zeros((2, len(self._guarded)))

    def add(self, excursions: Excursions) -> None:
        below = excursions.lowest < BLOCKED
        self._blocked += (excursions.lowest == BLOCKED).sum(axis=1)
        self._paths += len(excursions.lost)
        self._stuck.update(excursions.stuck[excursions.stuck >= 0].tolist())
        self._lost += int(excursions.lost.sum())
        self._thrown += int(((excursions.lowest < -self._far).any(axis=0) & ~excursions.lost).sum())
        self._crossed += int(below.any(axis=0).sum())
        self._crossed_by_state += below.sum(axis=1)
        depths = np.where(below, -excursions.lowest, 0)[:, ~excursions.lost]
        with np.errstate(over="ignore"):
            self._summed_depths += depths.sum(axis=1)
        self._deepest = np.maximum(self._deepest, depths.max(axis=1, initial=0))

    def overshoots(self) -> dict[str, tuple[float, float]]:
        """For each nonnegative state, how far paths went below zero: on average, and at most."""
        depths = zip(self._summed_depths / self._paths, self._deepest, strict=True)
        return dict(zip(self._guarded, depths, strict=True))

    def blocked(self) -> dict[str, float]:
        """The share of paths on which a state had too few for a jump, where there are any."""
        counts = zip(self._guarded, self._blocked.tolist(), strict=True)
        return {state: count / self._paths for state, count in counts if count}

    def stuck(self) -> str:
        """The doubt that conditions stuck, if any did."""
        if not self._stuck:
            return ""
        share = percent(self._stuck.total() / self._paths)
        return f"On {share} of paths, {stuck_doubt(event_names(self._model, self._stuck))}"

    def diagnostics(self, notes: Sequence[str] = ()) -> dict[str, Any]:
        """`crossed_zero` is a share of all paths. The overshoot is over the finite ones."""
        shares = (self._crossed_by_state / self._paths).tolist()
        found = {
            "paths": self._paths,
            "overflowed": self._lost,
            "thrown_far_below_zero": self._thrown,
            "crossed_zero": self._crossed / self._paths,
            "crossed_zero_by_state": dict(zip(self._guarded, shares, strict=True)),
            "largest_overshoot": float(self._deepest.max(initial=0)),
        }
        return found | {
            "notes": [*notes, *filter(None, [_crossing(found, self._scale), _overflow(found)])]
        }


def event_names(model: Model, numbers: Iterable[int]) -> list[str]:
    """Each once, in order. A negative number is no event."""
    rules = model.sde.equations.events
    return list(dict.fromkeys(rules[number].name for number in sorted(set(numbers)) if number >= 0))


def stuck_doubt(events: Iterable[str]) -> str:
    """To follow a clause that says where."""
    return (
        f"the condition of {listing(events)} stuck: the event worked against it and left it true, "
        "and cannot fire again until it has turned false. If a step carried the state too far, "
        "use a smaller dt. Or let one firing clear the condition, as by taking np.floor(x.Q) from "
        "a queue, or by setting a flag that the condition reads. For set times, use at= and every=."
    )


def warn_of(diagnostics: Mapping[str, Any], doubts: Sequence[str] = ()) -> bool:
    """Raise one warning for any doubts and any overflow, and say whether there was one."""
    if message := " ".join([*doubts, _overflow(diagnostics)]).strip():
        warn(message)
    return bool(message)


def _overflow(found: Mapping[str, Any]) -> str:
    sentences = []
    if lost := found["overflowed"]:
        sentences.append(
            f"{lost:,} of {found['paths']:,} paths overflowed or became NaN. They are "
            "NaN from then on, and left out of summaries."
        )
    if thrown := found["thrown_far_below_zero"]:
        sentences.append(
            f"{thrown:,} of {found['paths']:,} paths stayed finite, but were thrown below "
            "zero by over 1,000 times the size of the start. They count as 0 in summaries, "
            "which they bias."
        )
    remedy = "If a smaller dt does not help, the model itself explodes or leaves its domain."
    return " ".join([*sentences, remedy]) if sentences else ""


def _crossing(found: Mapping[str, Any], scale: float) -> str:
    if not found["crossed_zero"]:
        return ""
    states = listing(state for state, share in found["crossed_zero_by_state"].items() if share)
    return (
        f"{100 * found['crossed_zero']:.3g}% of paths went below zero in {states}, by at most "
        f"{found['largest_overshoot']:.3g}. Values below zero are reported as 0."
    ) + (
        " That is over 1% of the largest start, so check the result at a smaller dt."
        if found["largest_overshoot"] > 0.01 * scale
        else " Small dips are usual when a state is near zero."
    )
