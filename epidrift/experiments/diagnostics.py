"""What happened to the paths of a run, counted and noted, so that nothing is repaired silently.

`DiagnosticCounts` adds up the engine's `Excursions` batch by batch. Its `summary` is a
`Diagnostics`: the figures and notes that a result shows as `.diagnostics`.
"""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epidrift.engine.problem import BLOCKED
from epidrift.engine.run import Excursions
from epidrift.errors import listing, percent, warn
from epidrift.models.expressions.layout import Array
from epidrift.models.model import Model
from epidrift.notes import Note, Wording, note, worded
from epidrift.spelling import argument

# Both are rules of thumb for a depth below zero, as a multiple of the largest start.
_SMALL_DIP = 0.01  # Less than this is within the default error.
_THROWN = 1000  # Only an unstable step goes further.
_MOST_UNUSUAL = 6  # Each is solved again on its own.
_NEGLIGIBLE_STEP_ERROR = 1e-6  # `percent` shows nothing smaller.


@dataclass(frozen=True)
class Diagnostics:
    """The figures of a run, by name and in the types of JSON, and the notes on it."""

    figures: Mapping[str, Any]
    notes: Sequence[Note]

    def adding(self, *notes: Note, **figures: Any) -> "Diagnostics":
        return Diagnostics({**self.figures, **figures}, (*self.notes, *notes))

    def distinct_notes(self) -> list[Note]:
        """The notes, less any that reads as an earlier one does."""
        return list({str(each): each for each in self.notes}.values())

    def as_dict(self) -> dict[str, Any]:
        """The form that users read, with the notes in words."""
        return {**self.figures, "notes": worded(self.notes)}


@note
def stored_note(text: str, kind: str = "") -> Wording:
    """A note that comes already in words, as from a file, with the name of its kind if known."""
    return text


def kind_name(found: Note) -> str:
    """The name of a note's kind, which for a stored note is that of the original."""
    return found.values["kind"] if found.kind is stored_note else found.kind.name


class Usual(NamedTuple):
    """The bounds of `Excursions.traits` that trial paths suggest, and the states' sizes."""

    low: Array
    high: Array
    sizes: Array

    @classmethod
    def in_any(cls, several: Sequence["Usual"]) -> "Usual":
        lows, highs, sizes = zip(*several, strict=True)
        return cls(np.min(lows, axis=0), np.max(highs, axis=0), np.min(sizes, axis=0))


class DiagnosticCounts:
    """The excursions of a model's paths, added up batch by batch.

    Attributes:
        unusual: The numbers of the first few paths that were not as `usual`.
    """

    def __init__(self, model: Model, usual: Usual | None = None) -> None:
        self._model, self.usual = model, usual
        self.unusual: list[int] = []
        self._largest_start = float(np.abs(model.sde.start).max())
        self._paths = self._lost = self._crossed = self._thrown = self._unusual = 0
        self._stuck_by_event = Counter[int]()
        self._cause: Note | None = None  # of the first path that was lost
        # The arrays have an entry for each nonnegative state.
        self._nonnegative = [model.states[state] for state in model.sde.equations.nonnegative]
        self._crossed_by_state, self._blocked = np.zeros((2, len(self._nonnegative)), dtype=int)
        self._summed_depths, self._deepest = np.zeros((2, len(self._nonnegative)))

    def add(self, excursions: Excursions, lowest: Array | None = None) -> None:
        """Count one more batch of paths. Resumed ones bring the `lowest` values of all parts."""
        lowest, lost = excursions.lowest if lowest is None else lowest, excursions.lost
        if self.usual:
            traits = excursions.traits.T
            is_usual = ((self.usual.low <= traits) & (traits <= self.usual.high)).all(axis=1)
            found = self._paths + np.flatnonzero(~is_usual)
            self.unusual += found[: _MOST_UNUSUAL - len(self.unusual)].tolist()
            self._unusual += len(found)
        self._paths += len(lost)
        self._lost += int(lost.sum())
        if not self._cause and (replay := excursions.replay):
            self._cause = replay() or step_or_model_explodes()
        self._stuck_by_event.update(excursions.stuck[excursions.stuck >= 0].tolist())
        self._blocked += (lowest == BLOCKED).sum(axis=1)

        thrown = (lowest < -_THROWN * max(self._largest_start, 1.0)).any(axis=0)
        self._thrown += int((thrown & ~lost).sum())
        below_zero = lowest < BLOCKED
        self._crossed += int(below_zero.any(axis=0).sum())
        self._crossed_by_state += below_zero.sum(axis=1)
        depths = np.where(below_zero, -lowest, 0)[:, ~lost]
        with np.errstate(over="ignore"):
            self._summed_depths += depths.sum(axis=1)
        self._deepest = np.maximum(self._deepest, depths.max(axis=1, initial=0))

    @property
    def unusual_share(self) -> float:
        return self._unusual / self._paths

    def _overflow(self) -> list[Note]:
        """How many paths failed, and why."""
        if not (self._lost or self._thrown):
            return []
        causes = filter(None, [self._cause, step_or_model_explodes() if self._thrown else None])
        return [overflowed(self._lost, self._thrown, self._paths), *dict.fromkeys(causes)]

    def crossed_states(self) -> list[str]:
        """The nonnegative states that some path took below zero."""
        return [self._nonnegative[place] for place in np.flatnonzero(self._crossed_by_state)]

    def overshoots(self) -> dict[str, tuple[float, float]]:
        """For each nonnegative state, how far paths went below zero: on average, and at most."""
        depths = zip(self._summed_depths / self._paths, self._deepest, strict=True)
        return dict(zip(self._nonnegative, depths, strict=True))

    def blocked(self) -> dict[str, float]:
        """The share of paths on which a state had too few for a jump, where there are any."""
        counts = zip(self._nonnegative, self._blocked.tolist(), strict=True)
        return {state: count / self._paths for state, count in counts if count}

    def stuck(self) -> Note | None:
        """The doubt that the condition of some event stuck, if any did."""
        events = event_names(self._model, self._stuck_by_event)
        share = self._stuck_by_event.total() / self._paths
        return stuck_on_paths(events, share) if events else None

    def summary(self, notes: Iterable[Note] = ()) -> Diagnostics:
        """The figures so far, with `notes` and then those on crossing zero and on overflow.

        The shares are of all paths. The largest overshoot is over those that stayed finite.
        """
        share, deepest = self._crossed / self._paths, float(self._deepest.max(initial=0))
        shares = (self._crossed_by_state / self._paths).tolist()
        figures = {
            "paths": self._paths,
            "overflowed": self._lost,
            "thrown_far_below_zero": self._thrown,
            "crossed_zero": share,
            "crossed_zero_by_state": dict(zip(self._nonnegative, shares, strict=True)),
            "largest_overshoot": deepest,
        }
        if share:
            notes = *notes, crossed_zero(self.crossed_states(), share, deepest, self._largest_start)
        return Diagnostics(figures, (*notes, *self._overflow()))

    def warn_of(self, doubts: Iterable[Note] = ()) -> bool:
        """Raise one warning for any doubts and any overflow, and say whether there was one."""
        if notes := [*doubts, *self._overflow()]:
            warn(*dict.fromkeys(notes))  # The trial run may have found the same cause.
        return bool(notes)


def step_error_sentence(diagnostics: Mapping[str, Any]) -> str:
    """What a run's diagnostics say of its step error."""
    if (size := diagnostics.get("step_error")) is None:
        return "The step error was not estimated."
    if size < _NEGLIGIBLE_STEP_ERROR:
        return "There is no step error to speak of."
    if np.isinf(size):
        return "The solver is unstable at this step, so the step error has no bound."
    return (
        f"The step error in each state's mean and standard deviation is at most "
        f"{percent(size, diagnostics['step_error_se'])} of the largest value of that mean."
    )


def event_names(model: Model, numbers: Iterable[int]) -> list[str]:
    """The names of some events, each once and in order. A negative number stands for no event."""
    rules = model.sde.equations.events
    return list(dict.fromkeys(rules[number].name for number in sorted(set(numbers)) if number >= 0))


def stuck_wording(where: str, events: Iterable[str]) -> tuple[str, str]:
    """The words of every note that a condition stuck. `where` opens it, as "On some particles"."""
    return (
        f"{where}, the condition of {listing(events)} stuck: the event worked against it and left "
        "it true, and cannot fire again until it has turned false.",
        f"If a step carried the state too far, use a smaller {argument('dt')}. Or let one firing "
        "clear the condition, as by taking np.floor(x.Q) from a queue, or by setting a flag that "
        "the condition reads. For set times, use at= and every=.",
    )


@note
def stuck_on_paths(events: Sequence[str], share: float) -> Wording:
    return stuck_wording(f"On {percent(share)} of paths", events)


@note
def overflowed(lost: int, thrown: int, paths: int) -> Wording:
    findings = []
    if lost:
        findings.append(
            f"{lost:,} of {paths:,} paths overflowed or became NaN. They are NaN from then on, and "
            "left out of summaries."
        )
    if thrown:
        findings.append(
            f"{thrown:,} of {paths:,} paths stayed finite, but were thrown below zero by over "
            f"{_THROWN:,} times the size of the start. They count as 0 in summaries, which they "
            "bias."
        )
    return " ".join(findings)


@note
def step_or_model_explodes() -> Wording:
    return f"If a smaller {argument('dt')} does not help, the model itself explodes."


@note
def crossed_zero(
    states: Sequence[str], share: float, deepest: float, largest_start: float
) -> Wording:
    finding = (
        f"{100 * share:.3g}% of paths went below zero in {listing(states)}, by at most "
        f"{deepest:.3g}. Values below zero are reported as 0."
    )
    if deepest <= _SMALL_DIP * largest_start:
        return f"{finding} Small dips are usual when a state is near zero."
    return finding, (
        f"That is over {_SMALL_DIP:.0%} of the largest start, so check the result at a smaller "
        f"{argument('dt')}."
    )
