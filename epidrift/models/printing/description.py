"""A model in words."""

import functools
import html
import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from epidrift.console import printable
from epidrift.errors import listing, plural
from epidrift.models.calendar import Calendar
from epidrift.models.expressions.functions import Comparison
from epidrift.models.expressions.sums import SHORTEST
from epidrift.models.expressions.tables import Numbers
from epidrift.models.formulas.equations import Calculus, Equations
from epidrift.models.formulas.rules import EventRule
from epidrift.models.printing.formulas import Writer, as_text, numbers_text
from epidrift.models.printing.mathml import mathml
from epidrift.models.printing.notation import first_state
from epidrift.models.sde import SDE
from epidrift.models.structure import properties

CALCULUS_NAMES = {"ito": "Itô", "stratonovich": "Stratonovich"}
OF_THE_DIFFUSION = ("Noise class", "Can be pushed below zero")
"""The facts that do not apply to whole individuals."""
_MOST_LISTED, _MOST_CONVERTED = 12, 1000
_NOISE_MEANINGS = {
    "none": "the equations are ordinary differential ones",
    "additive": "the size of the noise does not depend on the states",
    "scalar": "one Brownian motion drives every noisy state",
    "diagonal": "each state has its own Brownian motion, whose size depends on that state alone",
    "commutative": "several Brownian motions, whose order within a step does not matter",
    "general": "several Brownian motions, whose order within a step matters to some solvers",
}
_NOTATION = {
    r"\[[^][]* (<=?|>=?|==) ": "[a condition] is 1 where it holds, and 0 elsewhere",
    "∈J": "J(i) is the set of indices that component i reads",
}
Blocks = dict[str, list[str]]
"""Lines of formulas under their titles. A title with none is a remark."""


class Description(str):
    """Text that shows as itself at a prompt, and as typeset equations in a notebook."""

    _repr_html_: Callable[[], str]

    def __str__(self) -> str:
        return printable(self)

    __repr__ = __str__

    def __reduce__(self) -> tuple[Any, ...]:
        return Description, (self[:],)


def headline(sde: SDE) -> str:
    kind, layout = sde.equations.noise_class, sde.equations.states
    sizes = dict(zip(layout.names, (" × ".join(map(str, s)) for s in layout.shapes), strict=True))
    states = [
        f"{name} ({sizes[name]})" if sizes.get(name) else name
        for name in layout.names_of(range(layout.size))
    ]
    noise = "no noise" if kind == "none" else f"{kind} noise"
    count = len({rule.name for rule in sde.equations.events})
    events = f", {plural(count, 'event')}" * bool(count)
    return f"{listing(states, 8)}; {CALCULUS_NAMES[sde.calculus]}, {noise}{events}"


def transition_lines(sde: SDE, latex: bool = False) -> list[str]:
    writer = Writer(sde.equations, latex, sde.written)
    return [*writer.transitions(), *writer.constants()]


def equation_lines(sde: SDE, calculus: Calculus, latex: bool = False) -> list[str]:
    """One differential equation for each state, or for the like components of an array."""
    writer = Writer(sde.equations, latex, sde.written)
    return [*writer.equations(calculus), *writer.constants()]


def describe(sde: SDE, name: str, t_end: float, time_unit: str, calendar: Calendar) -> Description:
    lines, known = [f"{name}: {headline(sde)}"], facts(sde, t_end, time_unit, calendar)
    for title, formulas in _blocks(sde, latex=False, converted=True).items():
        lines += ["", title, *(f"  {line}" for line in formulas)]
    whole = "\n".join([*lines, *known.values()])
    if used := [meaning for sign, meaning in _NOTATION.items() if re.search(sign, whole)]:
        known["Notation"] = "; ".join(used)
    text = Description("\n".join([*lines, "", *map(": ".join, known.items())]))
    text._repr_html_ = functools.partial(as_html, sde, name, known, converted=True)
    return text


def as_html(sde: SDE, name: str, known: Mapping[str, str], converted: bool = False) -> str:
    """For a notebook. If `converted`, it has the other calculus too."""
    parts = [f"<p><b>{html.escape(name)}</b>: {html.escape(headline(sde))}</p>"]
    for title, formulas in _blocks(sde, latex=True, converted=converted).items():
        parts.append(f"<p>{title}</p>")
        parts += map(mathml, formulas)
    listed = (html.escape(f"{key}: {value}") for key, value in known.items())
    return "\n".join([*parts, f"<p>{'<br>'.join(listed)}</p>"])


def _blocks(sde: SDE, latex: bool, converted: bool) -> Blocks:
    equations, own = sde.equations, CALCULUS_NAMES[sde.calculus]
    blocks, title = Blocks(), f"{own} form:"
    if equations.transitions:
        blocks["Transitions:"] = transition_lines(sde, latex)
        title = f"Their diffusion approximation, in {title}"
    blocks[title] = equation_lines(sde, sde.calculus, latex)
    if converted:
        other: Calculus = "stratonovich" if sde.calculus == "ito" else "ito"
        title = f"{CALCULUS_NAMES[other]} form of the same process:"
        if sde.start.size > _MOST_CONVERTED and equations.noise_class != "none":
            blocks[f"{title} not derived for a model this large."] = []
        elif equations.correction:
            blocks[title] = equation_lines(sde, other, latex)
        else:
            blocks[f"{title} the same formulas."] = []
    return blocks


def facts(sde: SDE, t_end: float, time_unit: str, calendar: Calendar) -> dict[str, str]:
    """The values that the model holds, and what its formulas imply."""
    equations = sde.equations
    states, writer = equations.states, Writer(equations, written=sde.written)
    found = {
        name: _event_text(equations, list(rules), writer)
        for name, rules in itertools.groupby(equations.events, lambda rule: rule.name)
    }
    outputs = writer.assignments(sde.outputs.layout, dict(enumerate(sde.outputs.formulas)))
    for label, formula in outputs:
        key = f"Output {label}"
        found[key] = f"{found[key]}; {formula}" if key in found else formula
    found["Start"] = _assignments(states.unpack(sde.start))
    if sde.start_formulas:
        found["Start follows"] = ", ".join(
            map(" = ".join, writer.assignments(states, sde.start_formulas))
        )
    if constants := writer.constants():
        found["Constants in those"] = ", ".join(constants)
    span = f"from {sde.t_start:.10g} to " * bool(sde.t_start) + f"{t_end:.10g} {time_unit}".strip()
    found |= {
        "Parameters": _assignments(equations.parameters.unpack(sde.values)) or "none",
        "Horizon": span + f", where t = 0 is {calendar.text}" * bool(calendar.origin),
        "Noise class": f"{equations.noise_class} ({_noise_meaning(equations)})",
    }
    if equations.factor and (pairs := _correlations(equations)):
        found["Correlation"] = pairs
    found["Conserved totals"] = _conserved(sde)
    if equations.nonnegative:
        found["Nonnegative"] = listing(states.names_of(equations.nonnegative), 16)
        risks = properties.pushed_below_zero(equations, sde.start, sde.values, (sde.t_start, t_end))
        by_cause = defaultdict(list)
        for state, causes in risks.items():
            by_cause[" and ".join(causes)].append(int(states.locate(state)))
        warnings = [
            (places[0], f"{name}, by its {causes}")
            for causes, places in by_cause.items()
            for name in states.names_of(places)
        ]
        found["Can be pushed below zero"] = _few(text for _, text in sorted(warnings)) or "none"
    return found


def _few(texts: Iterable[str]) -> str:
    shown = list(texts)
    rest = [f"and {len(shown) - _MOST_LISTED:,} more"] * (len(shown) > _MOST_LISTED)
    return "; ".join(shown[:_MOST_LISTED] + rest)


def _noise_meaning(equations: Equations) -> str:
    if equations.noise_class == "general" and equations.has_too_many_pairs:
        return "too many sources act on each other to test whether they commute"
    return _NOISE_MEANINGS[equations.noise_class]


def _correlations(equations: Equations) -> str:
    correlation, sources = equations.correlating @ equations.correlating.T, equations.sources.labels
    pairs = np.argwhere(np.abs(np.triu(correlation, 1)) > 1e-12).tolist()
    return _few(f"{sources[j]} and {sources[k]}: {correlation[j, k]:.6g}" for j, k in pairs)


def _event_text(equations: Equations, rules: list[EventRule], writer: Writer) -> str:
    """Of all that one event declares: a rule for each component, or one on whole arrays."""
    if len(rules) >= SHORTEST:
        return f"{event_text(equations, rules[0])}; and likewise for {len(rules) - 1:,} more"
    if len(rules) > 1 or len(rules[0].changes) < SHORTEST:
        return "; ".join(event_text(equations, rule) for rule in rules)
    effects = writer.assignments(equations.states, dict(rules[0].changes))
    return event_text(equations, rules[0]._replace(changes=())) + "; ".join(
        map(" → ".join, effects)
    )


def event_text(
    equations: Equations, rule: EventRule, spell: Callable[[Equations, Expr], str] = as_text
) -> str:
    def text(formula: Expr | None) -> str:
        written = spell(equations, formula)
        return written[1:-1] if isinstance(formula, Comparison | Numbers) else written

    if rule.kind == "at":
        cause = f"at t = {', '.join(map(text, rule.at))}"
        cause += "" if rule.trigger is None else f" and every {text(rule.trigger)} after"
    else:
        cause = f"{'when' if rule.kind == 'when' else 'at the rate'} {text(rule.trigger)}"
    labels = equations.states.labels
    effect = ", ".join(f"{labels[i]} → {spell(equations, new)}" for i, new in rule.changes)
    return f"{cause}: {effect}"


def _conserved(sde: SDE) -> str:
    equations = sde.equations
    totals = properties.conserved_totals(equations)
    levels = equations.evaluator(totals)(0.0, sde.start, sde.values)
    writer, known = Writer(equations), properties.totals_are_known(equations)
    by_first = {min(equations.states_in([total])): k for k, total in enumerate(totals)}
    plain = {first: [writer.plain(totals[k])] for first, k in by_first.items()}
    groups, written = writer.indexer.alike(equations.states, plain), []
    families = writer.indexer.families(equations.states, plain)
    for (first, *_), (_, (total,), indices) in zip(groups, families, strict=True):
        terms = sorted(sympy.Add.make_args(total), key=first_state)
        text = " + ".join(map(writer.formula, terms))
        written.append(text + (writer.span(indices) or f" = {levels[by_first[first]]:.10g}"))
    if not totals and properties.total_is_invariant(equations, sde.start, sde.values):
        names = equations.states.names_of(range(sde.start.size))
        return f"{' + '.join(names)} = {sde.start.sum():.10g}, from this start only"
    if not known:
        written.append(f"{'others' if totals else 'any'} are not sought in a model this large")
    return _few(written + writer.constants()).replace("+ -", "- ") or "none"


def _assignments(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {numbers_text(value)}" for name, value in values.items())
