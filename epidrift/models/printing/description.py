"""A model in words, as `Model.describe`, notebooks and reports show it.

A description has a headline, blocks of formulas, and then a list of facts.
"""

import functools
import html
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from epidrift.console import printable
from epidrift.errors import listing, plural
from epidrift.models.calendar import Calendar
from epidrift.models.expressions.functions import Indicator
from epidrift.models.expressions.sums import SHORTEST_SUM
from epidrift.models.expressions.tables import Numbers
from epidrift.models.formulas.equations import Calculus, Equations
from epidrift.models.formulas.rules import EventRule
from epidrift.models.printing.formulas import Writer, as_text, numbers_text
from epidrift.models.printing.mathml import mathml
from epidrift.models.printing.notation import first_state
from epidrift.models.sde import SDE
from epidrift.models.structure.at_zero import pushed_below_zero
from epidrift.models.structure.smoothness import noise_jumps
from epidrift.models.structure.totals import conserved_totals, total_is_invariant, totals_are_known

CALCULUS_NAMES = {"ito": "Itô", "stratonovich": "Stratonovich"}
_NOISE_CLASS, _BELOW_ZERO = "Noise class", "Can be pushed below zero"
OF_THE_DIFFUSION = (_NOISE_CLASS, _BELOW_ZERO)
"""The titles of the facts that do not apply to a run on individuals."""

_MOST_LISTED = 12
_MOST_CONVERTED = 1000
"""The most states for which the other calculus's drift is derived just to be shown."""
_PUSHES = {
    "noise": "noise",
    "drift": "drift",
    "distant drift": "drift, if other states pass the largest start",
}
_NOISE_MEANINGS = {
    "none": "the equations are ordinary differential ones",
    "additive": "the size of the noise does not depend on the states",
    "scalar": "one Brownian motion drives every noisy state",
    "diagonal": "each state has its own Brownian motion, whose size depends on that state alone",
    "commutative": "several Brownian motions, whose order within a step does not matter",
    "general": "several Brownian motions, whose order within a step matters to some solvers",
    "untested": "too many sources act on each other to test whether they commute",
}
_NOTATION = {
    r"\[[^][]* (<=?|>=?|==) ": "[a condition] is 1 where it holds, and 0 elsewhere",
    "∈J": "J(i) is the set of indices that component i reads",
}
"""The signs that need a key, each by the pattern that finds it in a printed formula."""


class Description(str):
    """Text that shows as itself at a prompt, and as typeset equations in a notebook."""

    _repr_html_: Callable[[], str]

    def __str__(self) -> str:
        return printable(self)

    __repr__ = __str__

    def __reduce__(self) -> tuple[Any, ...]:
        return Description, (self[:],)  # The text alone, without the model behind `_repr_html_`.


def describe(sde: SDE, name: str, t_end: float, time_unit: str, calendar: Calendar) -> Description:
    """The whole description of a model, with its equations in both calculi."""
    known = facts(sde, t_end, time_unit, calendar)
    lines = [f"{name}: {headline(sde)}"]
    for title, formulas in _blocks(sde, latex=False, both_calculi=True).items():
        lines += ["", title, *(f"  {line}" for line in formulas)]
    printed = "\n".join([*lines, *known.values()])
    if keys := [meaning for sign, meaning in _NOTATION.items() if re.search(sign, printed)]:
        known["Notation"] = "; ".join(keys)
    text = Description("\n".join([*lines, "", *map(": ".join, known.items())]))
    text._repr_html_ = functools.partial(as_html, sde, name, known, both_calculi=True)
    return text


def as_html(sde: SDE, name: str, known: Mapping[str, str], both_calculi: bool = False) -> str:
    """A description for a notebook, with typeset formulas and the `facts` that are `known`."""
    parts = [f"<p><b>{html.escape(name)}</b>: {html.escape(headline(sde))}</p>"]
    for title, formulas in _blocks(sde, latex=True, both_calculi=both_calculi).items():
        parts += [f"<p>{title}</p>", *map(mathml, formulas)]
    listed = (html.escape(f"{key}: {value}") for key, value in known.items())
    return "\n".join([*parts, f"<p>{'<br>'.join(listed)}</p>"])


def headline(sde: SDE) -> str:
    """A model in one line, such as "S, I (140); Itô, general noise, 2 events"."""
    equations, layout = sde.equations, sde.equations.states
    shapes = dict(zip(layout.names, layout.shapes, strict=True))
    states = [
        f"{name} ({' × '.join(map(str, shapes[name]))})" if shapes.get(name) else name
        for name in layout.names_of(range(layout.size))
    ]
    kind = equations.noise_class
    properties = [CALCULUS_NAMES[sde.calculus], "no noise" if kind == "none" else f"{kind} noise"]
    if events := {rule.name for rule in equations.events}:
        properties.append(plural(len(events), "event"))
    return f"{listing(states, most=8)}; {', '.join(properties)}"


# Formulas


def transition_lines(sde: SDE, latex: bool = False) -> list[str]:
    """One line for each transition, or for the like components of an array of them."""
    writer = Writer(sde.equations, latex, sde.written)
    return [*writer.transitions(), *writer.constants()]


def equation_lines(sde: SDE, calculus: Calculus, latex: bool = False) -> list[str]:
    """One differential equation for each state, or for the like components of an array."""
    writer = Writer(sde.equations, latex, sde.written)
    return [*writer.equations(calculus), *writer.constants()]


def _blocks(sde: SDE, latex: bool, both_calculi: bool) -> dict[str, list[str]]:
    """The transitions if there are any, the equations, and perhaps those in the other calculus.

    Each block is lines of formulas under a title. A title without lines stands as a remark.
    """
    equations, blocks = sde.equations, {}
    title = f"{CALCULUS_NAMES[sde.calculus]} form:"
    if equations.transitions:
        blocks["Transitions:"] = transition_lines(sde, latex)
        title = f"Their diffusion approximation, in {title}"
    blocks[title] = equation_lines(sde, sde.calculus, latex)
    if both_calculi:
        other: Calculus = "stratonovich" if sde.calculus == "ito" else "ito"
        title = f"{CALCULUS_NAMES[other]} form of the same process:"
        if sde.start.size > _MOST_CONVERTED and equations.noise_class != "none":
            blocks[f"{title} not derived for a model this large."] = []
        elif noise_jumps(equations):
            blocks[f"{title} none, since the noise jumps at a level that it can cross."] = []
        elif equations.correction:
            blocks[title] = equation_lines(sde, other, latex)
        else:
            blocks[f"{title} the same formulas."] = []
    return blocks


def event_text(
    equations: Equations, rule: EventRule, spell: Callable[[Equations, Expr], str] = as_text
) -> str:
    """One rule as its cause and its effect, such as "when X > 0.1: X → 0.2*X".

    Saved files know an event by this text, with `as_key` for `spell`. So it must not change.
    """

    def bare(formula: Expr | None) -> str:
        """A condition or a list of times without its square brackets."""
        written = spell(equations, formula)
        return written[1:-1] if isinstance(formula, Indicator | Numbers) else written

    if rule.kind == "at":
        cause = f"at t = {', '.join(map(bare, rule.at))}"
        if rule.trigger is not None:
            cause += f" and every {bare(rule.trigger)} after"
    else:
        cause = f"{'when' if rule.kind == 'when' else 'at the rate'} {bare(rule.trigger)}"
    labels = equations.states.labels
    effect = ", ".join(f"{labels[i]} → {spell(equations, new)}" for i, new in rule.changes)
    return f"{cause}: {effect}"


def _rules_text(equations: Equations, rules: list[EventRule], writer: Writer) -> str:
    """All the rules of one event, which has one for each component, or one on whole arrays."""
    first = rules[0]
    if len(rules) >= SHORTEST_SUM:
        return f"{event_text(equations, first)}; and likewise for {len(rules) - 1:,} more"
    if len(rules) > 1 or len(first.changes) < SHORTEST_SUM:
        return "; ".join(event_text(equations, rule) for rule in rules)
    cause = event_text(equations, first._replace(changes=()))
    effects = writer.assignments(equations.states, dict(first.changes))
    return cause + "; ".join(map(" → ".join, effects))


# Facts


def facts(sde: SDE, t_end: float, time_unit: str, calendar: Calendar) -> dict[str, str]:
    """The values that a model holds, and what its formulas imply, each under its title."""
    equations, states = sde.equations, sde.equations.states
    writer = Writer(equations, written=sde.written)
    found = {
        name: _rules_text(equations, list(rules), writer)
        for name, rules in itertools.groupby(equations.events, lambda rule: rule.name)
    }
    outputs = writer.assignments(sde.outputs.layout, dict(enumerate(sde.outputs.formulas)))
    for label, formula in outputs:
        title = f"Output {label}"
        found[title] = f"{found[title]}; {formula}" if title in found else formula
    is_untested = equations.noise_class == "general" and equations.has_too_many_pairs
    meaning = _NOISE_MEANINGS["untested" if is_untested else equations.noise_class]
    found |= {
        "Start": _values_text(states.unpack(sde.start)),
        "Start follows": ", ".join(map(" = ".join, writer.assignments(states, sde.start_formulas))),
        "Constants in those": ", ".join(writer.constants()),
        "Parameters": _values_text(equations.parameters.unpack(sde.values)) or "none",
        "Horizon": _horizon(sde.t_start, t_end, time_unit, calendar),
        _NOISE_CLASS: f"{equations.noise_class} ({meaning})",
        "Correlation": _correlations(equations) if equations.factor else "",
        "Conserved totals": _conserved(sde),
    }
    if sde.logs:
        found["Stepped in logs"] = listing(sde.labels_in_logs, most=16) or "none"
    if equations.nonnegative:
        found["Nonnegative"] = listing(states.names_of(equations.nonnegative), most=16)
        found[_BELOW_ZERO] = _risks_at_zero(sde, t_end)
    return {title: text for title, text in found.items() if text}


def _horizon(t_start: float, t_end: float, time_unit: str, calendar: Calendar) -> str:
    end = f"{t_end:.10g} {time_unit}".strip()
    span = f"from {t_start:.10g} to {end}" if t_start else end
    return f"{span}, where t = 0 is {calendar.text}" if calendar.origin else span


def _correlations(equations: Equations) -> str:
    """The pairs of sources that are correlated, with their correlations."""
    correlation = equations.correlation
    sources = equations.sources.labels
    pairs = np.argwhere(np.triu(equations.are_correlated, 1)).tolist()
    return _abridged([f"{sources[j]} and {sources[k]}: {correlation[j, k]:.6g}" for j, k in pairs])


def _conserved(sde: SDE) -> str:
    """Each conserved total with its value, or a family of them with its range."""
    equations = sde.equations
    totals = conserved_totals(equations)
    if not totals and total_is_invariant(equations, sde.start, sde.values):
        names = equations.states.names_of(range(sde.start.size))
        return f"{' + '.join(names)} = {sde.start.sum():.10g}, from this start only"

    # A total is filed under its first state, so that those of an array's components are merged.
    writer = Writer(equations)
    firsts = [min(equations.states_in([total])) for total in totals]
    values = dict(zip(firsts, equations.evaluator(totals)(0.0, sde.start, sde.values), strict=True))
    plain = {first: [writer.plain(total)] for first, total in zip(firsts, totals, strict=True)}
    texts = []
    for (first, *_), _, (total,), ranges in writer.indexer.families(equations.states, plain):
        terms = sorted(sympy.Add.make_args(total), key=first_state)
        text = " + ".join(map(writer.formula, terms)).replace("+ -", "- ")
        texts.append(
            text + writer.range_suffix(ranges) if ranges else f"{text} = {values[first]:.10g}"
        )
    if not totals_are_known(equations):
        texts.append(f"{'others' if totals else 'any'} are not sought in a model this large")
    return _abridged(texts + writer.constants()) or "none"


def _risks_at_zero(sde: SDE, t_end: float) -> str:
    """The nonnegative states that their noise or their drift can push below zero, in order."""
    states = sde.equations.states
    risks = pushed_below_zero(sde.equations, sde.start, sde.values, (sde.t_start, t_end))
    by_cause = defaultdict(list)
    for label, causes in risks.items():
        by_cause[" and ".join(map(_PUSHES.__getitem__, causes))].append(int(states.locate(label)))
    listed = [
        (places[0], f"{name}, by its {causes}")
        for causes, places in by_cause.items()
        for name in states.names_of(places)
    ]
    return _abridged([text for _, text in sorted(listed)]) or "none"


def _abridged(texts: Sequence[str]) -> str:
    """The first of some texts, joined by semicolons, with a count of the rest."""
    shown, rest = "; ".join(texts[:_MOST_LISTED]), len(texts) - _MOST_LISTED
    return f"{shown}; and {rest:,} more" if rest > 0 else shown


def _values_text(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {numbers_text(value)}" for name, value in values.items())
