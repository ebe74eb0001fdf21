"""A model in words."""

from typing import TYPE_CHECKING, Any

import numpy as np

from epidrift.errors import listing
from epidrift.models.formulas import structure
from epidrift.models.formulas.printing import as_text, equation_lines

if TYPE_CHECKING:
    from epidrift.models.model import Model

CALCULUS_NAMES = {"ito": "Itô", "stratonovich": "Stratonovich"}
_NOISE_MEANINGS = {
    "none": "the model is an ordinary differential equation",
    "additive": "no coefficient depends on the state",
    "scalar": "one source drives every noisy state",
    "diagonal": "each state has its own source, with a coefficient in that state alone",
    "commutative": "the sources' fields commute, so Milstein needs no Lévy areas",
    "general": "the sources do not commute, so strong order 1 needs Lévy areas",
}


class Description(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def headline(model: "Model") -> str:
    noise = "no noise" if model.noise_class == "none" else f"{model.noise_class} noise"
    return f"{listing(model.states, 8)}; {CALCULUS_NAMES[model.calculus]}, {noise}"


def describe(model: "Model") -> Description:
    lines = [f"{model.name}: {headline(model)}"]
    for calculus in sorted(CALCULUS_NAMES, key=lambda each: each != model.calculus):
        own = calculus == model.calculus
        title = f"{CALCULUS_NAMES[calculus]} form" + ("" if own else " of the same process")
        if own or model._equations.correction:
            written = equation_lines(model._equations, calculus)  # type: ignore[arg-type]
            lines += ["", f"{title}:", *(f"  {line}" for line in written)]
        else:
            lines += ["", f"{title}: the same formulas."]
    return Description("\n".join([*lines, "", *(f"{k}: {v}" for k, v in facts(model).items())]))


def facts(model: "Model") -> dict[str, str]:
    """The values that the model holds, and what its formulas imply."""
    equations = model._equations
    found = {
        "Start": _assignments(model.initial),
        "Parameters": _assignments(model.parameters) or "none",
        "Horizon": f"{model.t_end:g} {model.time_unit}".strip(),
        "Noise class": f"{model.noise_class} ({_NOISE_MEANINGS[model.noise_class]})",
    }
    correlation = equations.correlating @ equations.correlating.T
    if pairs := np.argwhere(np.abs(np.triu(correlation, 1)) > 1e-12).tolist():
        found["Correlation"] = "; ".join(
            f"{model.sources[j]} and {model.sources[k]}: {correlation[j, k]:.6g}" for j, k in pairs
        )
    found["Conserved totals"] = _conserved(model)
    if equations.nonnegative:
        found["Nonnegative"] = listing((model.states[i] for i in equations.nonnegative), 16)
        risks = structure.pushed_below_zero(equations, model._start, model._values, model.t_end)
        warnings = [f"{state}, by its {' and '.join(causes)}" for state, causes in risks.items()]
        found["Can be pushed below zero"] = "; ".join(warnings) or "none"
    return found


def _conserved(model: "Model") -> str:
    equations = model._equations
    totals = structure.conserved_totals(equations)
    levels = equations.evaluator(totals)(0.0, model._start, model._values)
    written = [
        " + ".join(as_text(equations, total.coeff(x) * x) for x in equations.x if total.has(x))
        + f" = {level:.10g}"
        for total, level in zip(totals, levels, strict=True)
    ]
    if not totals and structure.total_is_invariant(equations, model._start, model._values):
        return f"{' + '.join(model.states)} = {model._start.sum():.10g}, from this start only"
    return "; ".join(written).replace("+ -", "- ") or "none"


def _assignments(values: Any) -> str:
    def written(value: Any) -> str:
        return f"[{', '.join(map(written, value))}]" if np.ndim(value) else f"{value:.10g}"

    return ", ".join(f"{name} = {written(value)}" for name, value in values.items())
