"""Why a formula has no value at a point, and the guard that would give it one.

The cause is the innermost part that is not finite although its operands are. It is found from the
top down, so an infinity that does no harm, as in a branch that is not taken, is never blamed.
"""

import textwrap
from collections.abc import Callable, Sequence

import numpy as np
import sympy
from sympy import Expr
from sympy.printing.str import StrPrinter

from epidrift.models.expressions.functions import Log1p, Power, Where
from epidrift.models.expressions.layout import Array
from epidrift.models.expressions.literal import algebraic
from epidrift.models.expressions.sums import Dot
from epidrift.models.expressions.symbols import TIME, parameters_in
from epidrift.models.expressions.tables import Lookup
from epidrift.models.formulas.equations import Equations
from epidrift.notes import Note, Wording, note

_LONGEST_TEXT = 200  # characters. A sum over all patches would fill the screen.
# A path is lost to an unusually large increment, so the steps that look for the cause are wide.
_PROBES, _PROBE_SDS = 64, 3
_TINY = 1e-75  # Its fourth power does not yet underflow.


def why_undefined(
    equations: Equations, formulas: Sequence[Expr], t: float, x: Array, p: Array
) -> Note | None:
    """The operation that leaves the first of some formulas without a value at one point (t, x, p).

    None if all are finite there, or if that one has only overflowed.
    """

    def value(part: Expr) -> float:
        return float(equations.evaluator([part])(t, x, p)[0])

    finite = np.isfinite(equations.evaluator(formulas)(t, x, p))
    if finite.all():
        return None
    whole = part = algebraic(formulas[int(finite.argmin())])
    while failed := [each for each in _operands(part, value) if not np.isfinite(value(each))]:
        whole, part = part, failed[0]
    match part:
        case sympy.Pow(args=(u, power)) | Power(args=(u, power)) if value(u) == 0 > value(power):
            operation = "has 0/0: it divides by" if np.isnan(value(whole)) else "divides by"
            domain = "{} != 0"
        case sympy.Pow(args=(u, power)) | Power(args=(u, power)) if value(u) < 0 < value(power) % 1:
            operation, domain = "takes a root of", "{} > 0"
        case sympy.log(args=(u,)):
            operation, domain = "takes the logarithm of", "{} > 0"
        case Log1p(args=(u,)):
            operation, domain = "takes log1p of", "{} > -1"
        case sympy.asin(args=(u,)) | sympy.acos(args=(u,)) | sympy.atanh(args=(u,)):
            operation, domain = f"takes arc{part.func.__name__[1:]} of", "np.abs({}) < 1"
        case _:
            return None
    operand = as_python(equations, u)
    # Not the value itself, so that paths which fail alike have one note.
    found = "0" if value(u) == 0 else "negative" if domain == "{} > 0" else "out of range"
    return undefined(operation, operand, found, domain.format(operand))


@np.errstate(all="ignore")
def why_step_fails(equations: Equations, t: float, dt: float, x: Array, p: Array) -> Note | None:
    """`why_undefined` for a step from a path's last finite state.

    A scheme with stages also reads the formulas within the step, so they are next tried at states
    that Euler's step could reach. One with derivatives divides by powers of a divisor, and those
    underflow first, so last they are tried with 0 for each state that is all but 0.
    """
    formulas = [*equations.entries, *(new for rule in equations.events for _, new in rule.changes)]
    floors = np.where(np.isin(range(len(x)), equations.nonnegative), 0, -np.inf)
    fields, states = equations.entry_places.T
    coefficients = equations.evaluator(equations.entries)(t, np.maximum(x, floors), p)
    dW = np.random.default_rng(0).normal(0, _PROBE_SDS * dt**0.5, (_PROBES, equations.sources.size))
    moves = [np.bincount(states, coefficients * d[fields]) for d in np.insert(dW, 0, dt, axis=1)]
    for time, point in [(t, x), *((t + dt, x + move) for move in moves if np.isfinite(move).all())]:
        if cause := why_undefined(equations, formulas, time, np.maximum(point, floors), p):
            return cause
    cause = why_undefined(equations, formulas, t, np.maximum(x * (abs(x) > _TINY), floors), p)
    return cause and undefined(
        cause.values["operation"],
        operand := cause.values["operand"],
        "all but 0",
        f"np.abs({operand}) > {_TINY}",
    )


def _operands(part: Expr, value: Callable[[Expr], float]) -> Sequence[Expr]:
    """The numbers from which a part is computed. Of two branches, that is the one taken."""
    match part:
        case Where(args=(condition, chosen, otherwise)):
            return [chosen if value(condition) else otherwise]
        case Dot():
            return part.entries
        case Lookup(args=(_, key, *_)):
            return [key]
    return part.args


def as_python(equations: Equations, formula: Expr) -> str:
    """A formula in the names that the user's function has for it, as in `x.S + x.I`."""
    names = {x: f"x.{label}" for x, label in zip(equations.x, equations.states.labels, strict=True)}
    names |= {p: f"p.{equations.parameters.label(k)}" for p, k in parameters_in([formula]).items()}
    printer = StrPrinter()
    printer._print_Symbol = (names | {TIME: "t"}).get
    text = printer.doprint(algebraic(formula)).replace("dot(1, ", "sum(")
    return textwrap.shorten(text, _LONGEST_TEXT, placeholder=" …")


@note
def undefined(operation: str, operand: str, value: str, guard: str) -> Wording:
    """`guard` is the condition under which the operation is defined."""
    return (
        f"A formula {operation} {operand} where that is {value}.",
        f"Give that term a value there, wherever it stands, as in np.where({guard}, term, 0).",
    )
