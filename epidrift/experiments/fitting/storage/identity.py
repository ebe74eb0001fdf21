"""What a file keeps of a model and its observations, to know them again: digests, and no code.

A digest is that of a formula's tree, with the states and parameters by name. So their order does
not matter, but an equal formula that is spelt otherwise counts as another.
"""

import functools
import hashlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from sympy import Expr

from epidrift.errors import EpidriftError, listing
from epidrift.experiments.fitting.problem import FittingProblem
from epidrift.models.expressions.symbols import parameter_place
from epidrift.models.expressions.tables import Numbers
from epidrift.models.formulas.equations import Equations
from epidrift.reports.tables import cell

Identity = Mapping[str, str]
"""For each part of a problem, by the words that an error names it by, a digest or a value."""
_DIGITS = 12  # of a number. The last ones may differ between two machines' exp or cos.


def identity(problem: FittingProblem) -> Identity:
    """All that bears on the likelihood, but for the data and the values that are estimated."""
    model, sde, space = problem.model, problem.model.sde, problem.state_space
    equations, digest = sde.equations, _digesting(sde.equations)
    states, sources = equations.states.labels, equations.sources.labels

    def by_state(entries: Any) -> tuple[Any, ...]:
        return tuple(sorted((states[state], digest(entry)) for state, entry in entries))

    parts: dict[str, Any] = {
        "the calculus": equations.calculus if equations.columns else "",
        "the start and unit of time": (model.t_start, model.time_unit),
        "which states are nonnegative": tuple(sorted(states[k] for k in equations.nonnegative)),
        "the correlation": equations.factor,
        "the transitions": tuple(
            sorted((by_state(j.changes), digest(j.rate)) for j in equations.transitions)
        ),
        "the events": tuple(
            (rule.kind, by_state(rule.changes), rule.trigger, rule.at) for rule in equations.events
        ),
    }
    parts |= {f"the drift of {k}": f for k, f in zip(states, equations.drift, strict=True)}
    parts |= {
        f"the noise {k}": by_state(g) for k, g in zip(sources, equations.columns, strict=True)
    }
    for (name, law), formulas in zip(space.data.observe.items(), space.formulas, strict=True):
        # A fraction that is a column belongs to the data.
        terms = [
            t for k, t in enumerate(formulas.terms) if k != 1 or name not in space.data.fractions
        ]
        window = law.over or law.increase
        parts[f"observe[{name!r}]"] = type(law).__name__, *law.settings, *terms, window, law.columns

    estimated = {(each.initial, each.place) for each in problem.unknowns.members}
    for place, (label, start) in enumerate(sde.start_by_label.items()):
        parts[f"the start of {label}"] = None if (True, place) in estimated else start
    found = {name: digest(part) for name, part in parts.items()}
    for name in equations.parameters.names:
        places = equations.parameters.locate(name).ravel().tolist()
        fixed = sde.values[[place for place in places if (False, place) not in estimated]]
        shown = f"{fixed[0]:.{_DIGITS}g}" if len(fixed) == 1 else digest(tuple(fixed))
        found[f"the value of {name}"] = shown
    return found


def require_same(saved: Identity, problem: FittingProblem, path: object) -> None:
    """Refuse a problem that is not the one whose identity a file has."""
    given = identity(problem)
    if differing := [part for part in {**saved, **given} if saved.get(part) != given.get(part)]:
        raise EpidriftError(
            f"The fit in {cell(path)} was made with another model or other observations: they "
            f"differ in {listing(differing)}. Give those that were fitted. To change the model "
            "from now on, use scenarios, or fit again."
        )


def _digesting(equations: Equations) -> Callable[[Any], str]:
    """A function from a formula, a plain value or a tuple of such to its digest."""
    states = dict(zip(equations.x, equations.states.labels, strict=True))

    def text(part: Any) -> str:
        if isinstance(part, tuple):
            return f"({','.join(map(digest, part))})"
        if isinstance(part, Numbers):
            return ",".join(np.char.mod(f"%.{_DIGITS}g", part.data))
        if isinstance(part, int | float | np.number) or getattr(part, "is_Number", False):
            return f"{float(part):.{_DIGITS}g}"
        if not isinstance(part, Expr):
            return repr(part)
        if part in states:
            return f"x.{states[part]}"
        if (place := parameter_place(part)) is not None:
            return f"p.{equations.parameters.label(place)}"
        arguments = list(map(digest, part.args))
        arguments = sorted(arguments) if part.is_Add or part.is_Mul else arguments
        return f"{type(part).__name__}({','.join(arguments)})" if arguments else str(part)

    @functools.cache
    def digest(part: Any) -> str:
        return hashlib.sha256(text(part).encode()).hexdigest()[:16]

    return digest
