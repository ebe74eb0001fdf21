"""A threshold in sentences."""

import math

import numpy as np

from epidrift.errors import listing
from epidrift.experiments.threshold.eventful import Eventful
from epidrift.experiments.threshold.findings import Findings
from epidrift.experiments.threshold.growth.onset import Onset
from epidrift.experiments.threshold.growth.rate import ERRORS_FOR_A_VERDICT, Growth
from epidrift.models.printing.formulas import as_text

_NOTABLE, _BEYOND_SEASONS = 0.1, 0.5  # changes in R0, as shares of it
_NEAR_ZERO = f"within {ERRORS_FOR_A_VERDICT} standard errors of zero"


def headline(found: Findings) -> str:
    growth, r0 = found.growth, _r0(found.r0(found.basic))
    early = found.growth_at_start
    if isinstance(found, Eventful):
        return _among_events(found)
    if growth.doubt:
        now = (
            f" {_start(found)}." if early.verdict != "inconclusive" and early is not growth else ""
        )
        return f"Inconclusive. {growth.doubt} Without noise, {r0}.{now}"
    figures = f"The growth rate is {growth}, and {r0}."
    if growth.verdict == "inconclusive":
        near = _NEAR_ZERO if growth.error else "zero"
        opening = f"Inconclusive: the growth rate is {near}. {figures}"
        return opening + f" {_start(found)}." * (early.verdict != "inconclusive")
    name = growth.verdict.capitalize()
    if not _differ(found):
        return f"{name}: a small infection {_fate(growth)}. {figures}{_luck(found)}{_spell(found)}"
    opening = f"{name}: a small infection {_fate(growth)}, now and in the long run"
    if early.verdict != growth.verdict:
        opening = f"{name} in the long run, but a small infection {_fate(early, now=True)} now"
    late = f", and {_r0(found.r0(found.late), 'the reproduction number')}"
    return (
        f"{opening}. {_start(found)}. In the long run the growth rate is {growth}"
        f"{late * found.late.regime.settled}.{_spell(found) or _when(found)}{_luck(found)}"
    )


def _among_events(found: Eventful) -> str:
    growth, r0 = found.growth, _r0(found.r0(found.basic))
    r0 = f"Under the pulses, {r0}." if found.orbit else f"Without the events, {r0}."
    if growth.doubt:
        return f"Inconclusive. {growth.doubt} {r0}"
    opening = f"{growth.verdict.capitalize()}: in the long run a small infection {_fate(growth)}."
    if growth.verdict == "inconclusive":
        opening = f"Inconclusive: the growth rate is {_NEAR_ZERO}."
    now = f" {_start(found)}." * (
        found.growth_at_start.verdict not in ("inconclusive", growth.verdict)
    )
    return f"{opening} With the events, the growth rate is {growth}. {r0}{now}"


def _r0(value: float, name: str = "R0") -> str:
    if math.isnan(value):
        return f"{name} is not defined"
    return f"{name} {'=' if name == 'R0' else 'is'} {value:.5g}"


def _fate(growth: Growth, now: bool = False) -> str:
    if growth.verdict == "extinction":
        return "shrinks" if now else "dies out"
    if now:
        return "takes off"
    return "grows" + " unless chance ends it early" * growth.demographic


def _start(found: Findings) -> str:
    return (
        f"At the start the growth rate is {found.growth_at_start}, and {_r0(found.r0(found.early))}"
    )


def _differ(found: Findings) -> bool:
    """A season moves R0 all the time, so there only a large change, or one of sign, is news."""
    early, cycle = found.growth_at_start, found.infection.forcing.cycle
    if early.verdict == "inconclusive":
        return False
    now, late = found.r0(found.early), found.r0(found.late)
    cycling = found.late.regime.environment or (cycle.period and not cycle.since)
    moved = abs(now - late) > (_BEYOND_SEASONS if cycling else _NOTABLE) * max(now, late)
    return moved or early.verdict != found.growth.verdict


def _when(found: Findings) -> str:
    early, late, regime = found.growth_at_start, found.growth, found.late.regime
    if regime.environment:
        return " The environment switches at random."
    if found.infection.linear.is_large:
        return ""
    quiet = late.rate - _by_late_noise(found)
    level = 0.0 if early.verdict != late.verdict else (early.rate + quiet) / 2
    if (quiet - level) * (early.rate - level) >= 0:
        return " It is noise that makes the change, as it moves the uninfected states." * (
            early.verdict != late.verdict
        )
    if math.isnan(t := Onset(found.free, early.rate).change(level)):
        return " The change comes too late for its time to be found."
    unit = f" {found.infection.model.time_unit}".rstrip()
    aside = abs(late.rate - quiet) > _NOTABLE * abs(late.rate - early.rate) + 3 * late.error
    return (
        f" {'Without noise on the uninfected states, the' if aside else 'The'} change "
        f"{'is halfway done' if level else 'comes'} at about t = {t:.4g}{unit}."
    )


def _luck(found: Findings) -> str:
    if math.isnan(found.expected_rate):
        return ""
    rate = found.expected_rate
    return f" The mean number of cases, which a few rare paths dominate, grows at {rate:.6g}."


def _spell(found: Findings) -> str:
    """A reopening, or a lockdown, can go against both the start and the long run."""
    early, growing = found.growth_at_start, found.growth.verdict == "persistence"
    if (
        found.growth.verdict != early.verdict
        or early is found.growth
        or found.late.regime.environment
        or found.infection.linear.is_large
    ):
        return ""
    sign = -1 if growing else 1
    spell = Onset(found.free, early.rate).spell(sign)
    if not spell or spell.size < math.log(2):
        return ""
    later = Onset(found.free, early.rate + _by_late_noise(found)).spell(sign)
    if not later or later.size < math.log(2):
        return ""
    change, factor = (
        "shrinks" if growing else "grows",
        float(f"{math.exp(min(spell.size, 700)):.2g}"),
    )
    known = abs(spell.size - later.size) < math.log(2)
    amount = f", by a factor of about {factor:g}" if known else ""
    return (
        f" But from t = {spell.t_start:.4g} to {spell.t_end:.4g} it {change}{amount} while it "
        "is small."
    )


def _by_late_noise(found: Findings) -> float:
    """What noise adds to the rate in the long run beyond the start, by moving the uninfected."""
    regime = found.late.regime
    if not regime.settled:
        return 0.0
    added = found.growth_at_start.rate - found.quiet_rate(found.free.now)
    return found.growth.rate - found.quiet_rate(regime) - added


def notes(found: Findings) -> list[str]:
    local = (
        "This tells what a few cases do in a population that is otherwise free of the disease. It "
        "does not tell how a large outbreak ends."
    )
    if isinstance(found, Eventful):
        period = found.forcing.cycle.period
        r0 = f"R0 is taken over the disease-free states of a whole period, {period:.6g}."
        r0 = r0 if found.orbit else "R0 leaves out the events, so only the growth rate decides."
        said = [
            local,
            *found.growth.notes,
            r0,
            "The figures at the start are for before any event.",
        ]
        return [*said, *_roles(found.plain), *filter(None, [found.minor_outbreak.note])]
    said = [local, *found.growth.notes, _forcing(found), *_states(found), *_roles(found)]
    said.append(found.minor_outbreak.note)
    steady = (
        found.infection.forcing.kind in ("none", "passing") and not found.late.regime.environment
    )
    resting = found.late.regime.settled and not found.late.regime.shares
    if found.infection.linear.is_large:
        said.append(
            "In a model this large, endemic equilibria are not sought, nor what happens between "
            "the start and the long run."
        )
    elif found.growth.verdict == "persistence" and steady and resting and not found.equilibria:
        said.append("No endemic equilibrium was found, so an outbreak may grow and then end.")
    return [note for note in said if note]


def _forcing(found: Findings) -> str:
    forcing = found.infection.forcing
    if forcing.kind == "irregular" or not found.long_run:
        return "R0 is for the rates at t = 0."
    if forcing.kind == "passing":
        late = _r0(found.r0(found.late), "the reproduction number")
        return (
            "The rates change with time, and then settle. R0 is for the rates at t = 0, in the "
            f"disease-free state shown, where {_r0(found.r0(found.basic), 'it')}. The growth rate "
            f"is for the settled rates, where {late}."
        )
    cycle = forcing.cycle
    since = f"From t = {cycle.since:.6g} on, the" if cycle.since else "The"
    return (
        f"{since} rates {'nearly ' * bool(cycle.mismatch)}repeat with period {cycle.period:.6g}. "
        "R0 and the growth rate are taken over whole periods."
    ) * bool(cycle.period)


def _states(found: Findings) -> list[str]:
    infection, regime, said = found.infection, found.basic.regime, []
    if regime.environment:
        said.append(
            f"The environment ({infection.names(regime.environment.states)}) switches at random. "
            "R0 is for its mean rates, and the growth rate is that of almost every path."
        )
    if not regime.settled:
        said.append("Without infection the model reaches no equilibrium, so R0 is for its start.")
    elif regime.shares:
        said.append(
            "Without infection the population keeps growing or shrinking, and its proportions "
            "settle. The disease-free state shows them at the size of the start."
        )
    elif infection.linear.background and len(found.free.totals(regime)) > bool(regime.environment):
        said.append(
            "There are many disease-free states, and the start picks this one. To find it, the "
            "first cases are put back among those who can be infected."
        )
    if (imported := infection.inflow(infection.forcing.times)).any():
        names = infection.names(np.array(infection.infected)[imported.any(axis=0)])
        said.append(f"Infection is imported into {names} for a time. The figures leave that out.")
    return said


def _roles(found: Findings) -> list[str]:
    if math.isnan(found.r0(found.basic)):
        check = "that infected holds no state such as R"
        check = check if found.new_infections is None else "new_infections"
        return [
            "The terms allow no next-generation matrix: without new infections, the infected "
            f"states would not all empty. Check {check}."
        ] * (not math.isnan(found.growth.rate))
    equations, choices = found.infection.declared.equations, []
    for new, role in ((True, "new infection"), (False, "transfer")):
        pieces = [piece for piece, taken in found.conventions if taken == new]
        if texts := dict.fromkeys(as_text(equations, p.coefficient * p.monomial) for p in pieces):
            choices.append(f"{listing(texts)} as {role}")
    return [
        f"R0 rests on a convention here. It counts {', and '.join(choices)}. Another choice, "
        "through new_infections, changes R0 but not its side of 1."
    ] * bool(choices)
