"""A model in words."""

import itertools
from typing import Any

import numpy as np
from sympy import Expr

from epidrift.console import printable
from epidrift.errors import listing
from epidrift.models.calendar import Calendar
from epidrift.models.formulas import structure
from epidrift.models.formulas.equations import Equations
from epidrift.models.formulas.functions import Comparison
from epidrift.models.formulas.printing import as_text, equation_lines
from epidrift.models.formulas.rules import EventRule
from epidrift.models.formulas.tables import Numbers
from epidrift.models.sde import SDE

CALCULUS_NAMES = {"ito": "Itô", "stratonovich": "Stratonovich"}
_LONGEST_SHOWN = 24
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
    kind, states = sde.equations.noise_class, sde.equations.states.labels
    noise = "no noise" if kind == "none" else f"{kind} noise"
    count = len({rule.name for rule in sde.equations.events})
    events = f", {count} event{'s' * (count > 1)}" * bool(count)
    return f"{listing(states, 8)}; {CALCULUS_NAMES[sde.calculus]}, {noise}{events}"


def describe(sde: SDE, name: str, t_end: float, time_unit: str, calendar: Calendar) -> Description:
    lines = [f"{name}: {headline(sde)}"]
    for calculus in sorted(CALCULUS_NAMES, key=lambda each: each != sde.calculus):
        own = calculus == sde.calculus
        title = f"{CALCULUS_NAMES[calculus]} form" + ("" if own else " of the same process")
        if own or sde.equations.correction:
            written = equation_lines(sde.equations, calculus)  # type: ignore[arg-type]
            lines += ["", f"{title}:", *(f"  {line}" for line in written)]
        else:
            lines += ["", f"{title}: the same formulas."]
    known = [f"{key}: {value}" for key, value in facts(sde, t_end, time_unit, calendar).items()]
    return Description("\n".join([*lines, "", *known]))


def facts(sde: SDE, t_end: float, time_unit: str, calendar: Calendar) -> dict[str, str]:
    """The values that the model holds, and what its formulas imply."""
    equations = sde.equations
    states, sources = equations.states.labels, equations.sources.labels
    outputs = sde.outputs.by_label.items()
    found = {
        name: "; ".join(event_text(equations, rule) for rule in rules)
        for name, rules in itertools.groupby(equations.events, lambda rule: rule.name)
    }
    found |= {f"Output {label}": as_text(equations, formula) for label, formula in outputs}
    found["Start"] = _assignments(equations.states.unpack(sde.start))
    if sde.start_formulas:
        found["Start follows"] = ", ".join(
            f"{states[i]} = {as_text(equations, each)}" for i, each in sde.start_formulas.items()
        )
    span = f"from {sde.t_start:.10g} to " * bool(sde.t_start) + f"{t_end:.10g} {time_unit}".strip()
    found |= {
        "Parameters": _assignments(equations.parameters.unpack(sde.values)) or "none",
        "Horizon": span + f", where t = 0 is {calendar.text}" * bool(calendar.origin),
        "Noise class": f"{equations.noise_class} ({_NOISE_MEANINGS[equations.noise_class]})",
    }
    correlation = equations.correlating @ equations.correlating.T
    if pairs := np.argwhere(np.abs(np.triu(correlation, 1)) > 1e-12).tolist():
        found["Correlation"] = "; ".join(
            f"{sources[j]} and {sources[k]}: {correlation[j, k]:.6g}" for j, k in pairs
        )
    found["Conserved totals"] = _conserved(sde)
    if equations.nonnegative:
        found["Nonnegative"] = listing((states[i] for i in equations.nonnegative), 16)
        risks = structure.pushed_below_zero(equations, sde.start, sde.values, (sde.t_start, t_end))
        warnings = [f"{state}, by its {' and '.join(causes)}" for state, causes in risks.items()]
        found["Can be pushed below zero"] = "; ".join(warnings) or "none"
    return found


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
    written = [
        " + ".join(as_text(equations, total.coeff(x) * x) for x in equations.x if total.has(x))
        + f" = {level:.10g}"
        for total, level in zip(totals, levels, strict=True)
    ]
    if not totals and structure.total_is_invariant(equations, sde.start, sde.values):
        return (
            f"{' + '.join(equations.states.labels)} = {sde.start.sum():.10g}, from this start only"
        )
    return "; ".join(written).replace("+ -", "- ") or "none"


def _assignments(values: Any) -> str:
    def written(value: Any) -> str:
        if np.ndim(value) and len(value) > _LONGEST_SHOWN:
            return f"[{written(value[0])}, … {len(value):,} rows …, {written(value[-1])}]"
        return f"[{', '.join(map(written, value))}]" if np.ndim(value) else f"{value:.10g}"

    return ", ".join(f"{name} = {written(value)}" for name, value in values.items())
