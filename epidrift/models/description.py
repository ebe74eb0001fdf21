"""A model in words."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from epidrift.console import printable
from epidrift.errors import listing
from epidrift.models.calendar import Calendar
from epidrift.models.formulas import structure
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.functions import Comparison
from epidrift.models.formulas.printing import Writer, as_text, equation_lines, numbers_text
from epidrift.models.formulas.rules import EventRule
from epidrift.models.formulas.sums import SHORTEST
from epidrift.models.formulas.tables import Numbers
from epidrift.models.sde import SDE

CALCULUS_NAMES = {"ito": "Itô", "stratonovich": "Stratonovich"}
_MOST_LISTED, _MOST_CONVERTED = 12, 1000
_NOISE_MEANINGS = {
    "none": "the equations are ordinary differential ones",
    "additive": "no coefficient depends on the state",
    "scalar": "one source drives every noisy state",
    "diagonal": "each state has its own source, with a coefficient in that state alone",
    "commutative": "the sources' fields commute, so Milstein needs no Lévy areas",
    "general": "the sources do not commute, so strong order 1 needs Lévy areas",
}


class Description(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __str__(self) -> str:
        return printable(self)

    __repr__ = __str__


def headline(sde: SDE) -> str:
    kind, layout = sde.equations.noise_class, sde.equations.states
    sizes = dict(zip(layout.names, (" × ".join(map(str, s)) for s in layout.shapes), strict=True))
    states = [
        f"{name} ({sizes[name]})" if sizes.get(name) else name
        for name in layout.names_of(range(layout.size))
    ]
    noise = "no noise" if kind == "none" else f"{kind} noise"
    count = len({rule.name for rule in sde.equations.events})
    events = f", {count} event{'s' * (count > 1)}" * bool(count)
    return f"{listing(states, 8)}; {CALCULUS_NAMES[sde.calculus]}, {noise}{events}"


def describe(sde: SDE, name: str, t_end: float, time_unit: str, calendar: Calendar) -> Description:
    lines = [f"{name}: {headline(sde)}"]
    for calculus in sorted(CALCULUS_NAMES, key=lambda each: each != sde.calculus):
        own = calculus == sde.calculus
        title = f"{CALCULUS_NAMES[calculus]} form" + ("" if own else " of the same process")
        if not own and sde.start.size > _MOST_CONVERTED and sde.equations.noise_class != "none":
            lines += ["", f"{title}: not derived for a model this large."]
        elif own or sde.equations.correction:
            written = equation_lines(sde.equations, calculus)  # type: ignore[arg-type]
            lines += ["", f"{title}:", *(f"  {line}" for line in written)]
        else:
            lines += ["", f"{title}: the same formulas."]
    known = [f"{key}: {value}" for key, value in facts(sde, t_end, time_unit, calendar).items()]
    return Description("\n".join([*lines, "", *known]))


def facts(sde: SDE, t_end: float, time_unit: str, calendar: Calendar) -> dict[str, str]:
    """The values that the model holds, and what its formulas imply."""
    equations = sde.equations
    states, writer = equations.states, Writer(equations)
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
        risks = structure.pushed_below_zero(equations, sde.start, sde.values, (sde.t_start, t_end))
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


def event_text(equations: Equations, rule: EventRule) -> str:
    def text(formula: Expr | None) -> str:
        written = as_text(equations, formula)
        return written[1:-1] if isinstance(formula, Comparison | Numbers) else written

    if rule.kind == "at":
        cause = f"at t = {', '.join(map(text, rule.at))}"
        cause += "" if rule.trigger is None else f" and every {text(rule.trigger)} after"
    else:
        cause = f"{'when' if rule.kind == 'when' else 'at the rate'} {text(rule.trigger)}"
    labels = equations.states.labels
    effect = ", ".join(f"{labels[i]} → {as_text(equations, new)}" for i, new in rule.changes)
    return f"{cause}: {effect}"


def _conserved(sde: SDE) -> str:
    equations = sde.equations
    totals = structure.conserved_totals(equations)
    levels = equations.evaluator(totals)(0.0, sde.start, sde.values)
    writer, known = Writer(equations), structure.totals_are_known(equations)
    by_first = {min(equations.states_in([total])): k for k, total in enumerate(totals)}
    plain = {first: [writer.plain(totals[k])] for first, k in by_first.items()}
    written = []
    for _, (total,), indices in writer.indexer.families(equations.states, plain):
        terms = sorted(sympy.Add.make_args(total), key=_first_state)
        text = " + ".join(map(writer.formula, terms))
        level = levels[by_first[_first_state(terms[0])]] if len(totals) > 1 else levels[0]
        written.append(text + (writer.span(indices) or f" = {level:.10g}"))
    if not totals and structure.total_is_invariant(equations, sde.start, sde.values):
        names = equations.states.names_of(range(sde.start.size))
        return f"{' + '.join(names)} = {sde.start.sum():.10g}, from this start only"
    if not known:
        written.append(f"{'others' if totals else 'any'} are not sought in a model this large")
    return _few(written + writer.constants()).replace("+ -", "- ") or "none"


def _first_state(term: Expr) -> int:
    """The symbols that stand for states in print begin with the name of the first of them."""
    return min(int(x.name.split()[0][1:]) for x in term.free_symbols if x.name.startswith("x"))


def _assignments(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {numbers_text(value)}" for name, value in values.items())
