"""A threshold's headline: the verdict, the figures behind it, and how the start differs."""

import math

from epidrift.experiments.threshold.eventful import FindingsWithEvents
from epidrift.experiments.threshold.findings import Findings
from epidrift.experiments.threshold.growth.onset import Onset
from epidrift.experiments.threshold.growth.rate import ERRORS_FOR_A_VERDICT, Growth
from epidrift.notes import Note, note

# What is worth a sentence. These are matters of judgement.
_NOTABLE = 0.1  # as a share of a reproduction number, or of a change in the rate
_BEYOND_SEASONS = 0.5  # the same, where a cycle moves the reproduction number all the time
_DOUBLING = math.log(2)  # in the logarithm of the cases
_LARGEST_LOGARITHM = 700  # whose exponential is still a float
_NEAR_ZERO = f"within {ERRORS_FOR_A_VERDICT} standard errors of zero"


def headline(found: Findings, t_start: float) -> str:
    """The first paragraph of the page. `t_start` is the user's name for the findings' t = 0."""
    if isinstance(found, FindingsWithEvents):
        return " ".join(_with_events(found))
    if found.growth.verdict == "inconclusive":
        return " ".join(_inconclusive(found))
    sentences = _conclusive(found)
    if change := on_the_way(found):
        sentences.append(str(change))
        if t_start and change.kind in (temporary_reversal, rate_changes):
            sentences.append(f"Such times are counted from the start, which is {t_start:.10g}.")
    if not math.isnan(found.expected_rate):
        sentences.append(
            "The mean number of cases, which a few rare paths dominate, grows at "
            f"{found.expected_rate:.6g}."
        )
    return " ".join(sentences)


def _conclusive(found: Findings) -> list[str]:
    """The verdict and its figures, and those of the start too if they differ."""
    growth, early = found.growth, found.growth_at_start
    verdict = growth.verdict.capitalize()
    if not _start_differs(found):
        return [f"{verdict}: a small infection {_fate(growth)}.", _figures(found)]
    if early.verdict == growth.verdict:
        opening = f"{verdict}: a small infection {_fate(growth)}, now and in the long run."
    else:
        now = "shrinks" if early.verdict == "extinction" else "takes off"
        opening = f"{verdict} in the long run, but a small infection {now} now."
    late = f"In the long run the growth rate is {growth}"
    if found.late.regime.settled:
        late += f", and {number_clause('the reproduction number', found.r0(found.late))}"
    return [opening, _at_start(found), f"{late}."]


def _inconclusive(found: Findings) -> list[str]:
    """Why there is no verdict, and the start's figures if those give one."""
    growth, early = found.growth, found.growth_at_start
    if growth.doubt:
        r0 = _r0_clause(found.r0(found.basic))
        sentences = [f"Inconclusive. {growth.doubt}", f"Without noise, {r0}."]
    else:
        near = _NEAR_ZERO if growth.error else "zero"
        sentences = [f"Inconclusive: the growth rate is {near}.", _figures(found)]
    if early.verdict != "inconclusive":
        sentences.append(_at_start(found))
    return sentences


def _with_events(found: FindingsWithEvents) -> list[str]:
    """The verdict under events, with an R0 that says whether it takes them in."""
    growth = found.growth
    setting = "Under the pulses" if found.long_run else "Without the events"
    r0 = f"{setting}, {_r0_clause(found.r0(found.basic))}."
    if growth.doubt:
        return [f"Inconclusive. {growth.doubt}", r0]
    if growth.verdict == "inconclusive":
        opening = f"Inconclusive: the growth rate is {_NEAR_ZERO}."
    else:
        verdict = growth.verdict.capitalize()
        opening = f"{verdict}: in the long run a small infection {_fate(growth)}."
    sentences = [opening, f"With the events, the growth rate is {growth}.", r0]
    if found.growth_at_start.verdict not in ("inconclusive", growth.verdict):
        sentences.append(_at_start(found))
    return sentences


def _figures(found: Findings) -> str:
    return f"The growth rate is {found.growth}, and {_r0_clause(found.r0(found.basic))}."


def _at_start(found: Findings) -> str:
    r0 = _r0_clause(found.r0(found.early))
    return f"At the start the growth rate is {found.growth_at_start}, and {r0}."


def _fate(growth: Growth) -> str:
    if growth.verdict == "extinction":
        return "dies out"
    return "grows unless chance ends it early" if growth.demographic else "grows"


def _r0_clause(r0: float) -> str:
    return "R0 is not defined" if math.isnan(r0) else f"R0 = {r0:.5g}"


def number_clause(subject: str, value: float) -> str:
    """A clause that gives a reproduction number, or says that there is none."""
    return f"{subject} is not defined" if math.isnan(value) else f"{subject} is {value:.5g}"


# Between the start and the long run


@note
def temporary_reversal(t_start: float, t_end: float, grows: bool, factor: float | None) -> str:
    amount = "" if factor is None else f", by a factor of about {float(f'{factor:.2g}'):g}"
    change = "grows" if grows else "shrinks"
    return f"But from t = {t_start:.4g} to {t_end:.4g} it {change}{amount} while it is small."


@note
def rate_changes(t: float, unit: str, halfway: bool, noise_aside: bool) -> str:
    subject = "Without noise on the uninfected states, the change" if noise_aside else "The change"
    when = f"{t:.4g} {unit}".rstrip()
    return f"{subject} {'is halfway done' if halfway else 'comes'} at about t = {when}."


@note
def rate_changes_too_late() -> str:
    return "The change comes too late for its time to be found."


@note
def noise_changes_rate() -> str:
    return "It is noise that makes the change, as it moves the uninfected states."


@note
def environment_changes_rate() -> str:
    return "The environment switches at random."


def on_the_way(found: Findings) -> Note | None:
    """What a small infection does between the start and the long run, if that is news."""
    if found.late.regime.environment:
        return environment_changes_rate() if _start_differs(found) else None
    if found.infection.linear.is_large:
        return None
    return _reversal(found) or (_time_of_change(found) if _start_differs(found) else None)


def _start_differs(found: Findings) -> bool:
    """Whether the start has another verdict than the long run, or notably another number."""
    early, cycle = found.growth_at_start, found.forcing.cycle
    if early.verdict == "inconclusive":
        return False
    now, late = found.r0(found.early), found.r0(found.late)
    cycling = found.late.regime.environment or (cycle.period and not cycle.since)
    moved = abs(now - late) > (_BEYOND_SEASONS if cycling else _NOTABLE) * max(now, late)
    return moved or early.verdict != found.growth.verdict


def _reversal(found: Findings) -> Note | None:
    """The largest swing that goes against both the start and the long run, as a lockdown may.

    It must at least double or halve the cases, both with and without the effect of late noise.
    """
    early, late = found.growth_at_start, found.growth
    if early is late or early.verdict != late.verdict:
        return None
    sign = 1 if late.verdict == "extinction" else -1
    swing = Onset(found.free, early.rate).largest_swing(sign)
    if not swing or swing.size < _DOUBLING:
        return None
    with_noise = Onset(found.free, early.rate + _added_by_late_noise(found)).largest_swing(sign)
    if not with_noise or with_noise.size < _DOUBLING:
        return None
    is_known = abs(swing.size - with_noise.size) < _DOUBLING
    factor = math.exp(min(swing.size, _LARGEST_LOGARITHM)) if is_known else None
    return temporary_reversal(swing.t_start, swing.t_end, grows=sign > 0, factor=factor)


def _time_of_change(found: Findings) -> Note | None:
    """When the rate changes its sign, or else when it is halfway to that of the long run."""
    early, late = found.growth_at_start, found.growth
    by_noise = _added_by_late_noise(found)
    by_drift = late.rate - by_noise  # The way there is known only without noise on the uninfected.
    halfway = early.verdict == late.verdict
    level = (early.rate + by_drift) / 2 if halfway else 0.0
    if (by_drift - level) * (early.rate - level) >= 0:
        return None if halfway else noise_changes_rate()
    t = Onset(found.free, early.rate).crossing_time(level)
    if math.isnan(t):
        return rate_changes_too_late()
    negligible = _NOTABLE * abs(late.rate - early.rate) + ERRORS_FOR_A_VERDICT * late.error
    return rate_changes(t, found.model.time_unit, halfway, abs(by_noise) > negligible)


def _added_by_late_noise(found: Findings) -> float:
    """What noise adds to the rate in the long run beyond the start, by moving the uninfected."""
    regime = found.late.regime
    if not regime.settled:
        return 0.0
    at_start = found.growth_at_start.rate - found.infection.deterministic_rate(found.free.now)
    return found.growth.rate - found.infection.deterministic_rate(regime) - at_start
