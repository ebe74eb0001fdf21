"""Every built-in solver. No library is imported until one of its solvers runs."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from epidrift.adapters.reference import schemes
from epidrift.adapters.reference.events import ReferenceEvents
from epidrift.adapters.solver import Deferred, Solver, orders
from epidrift.models.expressions.symbols import TIME
from epidrift.models.expressions.walk import symbols_in
from epidrift.models.formulas.equations import Equations, NoiseClass
from epidrift.models.structure.smoothness import roughness
from epidrift.spelling import argument

# Strong orders for additive, commutative and general noise.
EULER_ORDERS = orders(1.0, 0.5, 0.5)
HEUN_ORDERS = orders(1.0, 1.0, 0.5)  # Without Lévy areas, order 1 needs noise that commutes.
MILSTEIN_ORDERS = orders(1.0, 1.0, 1.0)

# What a scheme must be given.
STRATONOVICH: dict[str, Any] = {"calculus": "stratonovich"}
SHIFTED: dict[str, Any] = {"calculus": "stratonovich", "areas": ("space-time",)}
LEVY: dict[str, Any] = {"areas": ("levy",)}

_MOST_IMPLICIT_STATES = 64  # The compiled elimination grows with the cube of their number.


def _transposed_jacobian(equations: Equations) -> str | None:
    """The hazard of torchsde's Milstein scheme, which is right only if Dg is symmetric."""
    if any(equations.reads_others(g, i) for field in equations.noise for i, g in field.items()):
        return (
            "it uses the transposed Jacobian, which is wrong when one noise drives coupled states"
        )
    return None


def _euler_heun_if_autonomous(equations: Equations) -> str | None:
    """The name of torchsde's Euler–Heun scheme, where it is the same as diffrax's.

    torchsde reads the corrector's noise at the end of the step, and diffrax at its start. They
    agree only if the noise does not depend on the time.
    """
    noise = (g for field in equations.noise for g in field.values())
    return None if TIME in symbols_in(noise) else "euler-heun"


def _unstable(equations: Equations) -> str:
    return "it is unstable wherever the drift damps, as in any epidemic that settles"


def _falls_short(equations: Equations) -> str:
    return "it reaches order 0.5 where its library declares 1, and is implicit and slow"


def _may_slide(equations: Equations) -> str | None:
    if "switch" in roughness(equations):
        return "a rate switches with the state, and adaptive steps stall if it slides along that"
    return None


def _too_many_to_factorise(equations: Equations) -> str | None:
    if equations.states.size > _MOST_IMPLICIT_STATES:
        return (
            f"it solves a linear system at each step, for up to {_MOST_IMPLICIT_STATES} states, "
            f"and this model has {equations.states.size:,}"
        )
    return None


def _noisy_rates(equations: Equations) -> str | None:
    if equations.has_noisy_rates:
        steps = argument("solver", "jumps:multinomial")
        return f"a transition has noise=, which needs steps. Use {steps}"
    return None


def _no_single_origin(equations: Equations) -> str | None:
    """Why multinomial steps do not apply: each transition must draw on one counted state."""
    exact = argument("solver", "jumps:exact")
    for name, jump in zip(equations.sources.labels, equations.transitions, strict=False):
        if sum(change for _, change in jump.changes if change < 0) < -1:
            return (
                f"{name} takes several individuals at once, and in a multinomial step each one "
                f"leaves on its own. Use {exact}, or let it take just one"
            )
        for state in set(jump.origins).difference(equations.nonnegative):
            return (
                f"{name} takes from {equations.states.labels[state]}, which nonnegative= lets go "
                "below zero, and a multinomial step takes only those who are there. Leave out "
                f"nonnegative, or use {exact}"
            )
    return None


def _reference(
    name: str, scheme: schemes.Scheme, strong: Mapping[NoiseClass, float], summary: str, **rest: Any
) -> Solver:
    """The record of a textbook scheme in plain NumPy."""
    return Solver(
        f"reference:{name}",
        functools.partial(schemes.prepare, scheme),
        strong,
        summary=summary,
        scheme=name,
        flexible=True,
        events=ReferenceEvents,
        **rest,
    )


def _library(library: str, **shared: Any) -> Callable[..., Solver]:
    """What makes the records of one library. `arguments` go to its module's `prepare`."""

    def record(
        name: str, arguments: Any, strong: Mapping[NoiseClass, float], summary: str, **rest: Any
    ) -> Solver:
        given = arguments if isinstance(arguments, tuple) else (arguments,)
        adapter = Deferred(f"epidrift.adapters.{library}", arguments=given)
        return Solver(f"{library}:{name}", adapter, strong, summary=summary, **shared, **rest)

    return record


_compiled = _library("compiled", batch=512, flexible=True, sparse=True, cost=1)
_diffrax = _library("diffrax", requires="diffrax", batch=4096, sparse=True, cost=50)
_torchsde = _library("torchsde", requires="torchsde", batch=32768, cost=200)
_sdeint = _library("sdeint", requires="sdeint", batch=4, cost=3000)
_jumps = functools.partial(Solver, batch=512, flexible=True, sparse=True, whole=True)
_IMPLICIT_EULER = "Euler–Maruyama, linearly implicit in the drift"
_IMPLICIT: dict[str, Any] = {"implicit": True, "unfit": _too_many_to_factorise}

# fmt: off
# The solvers of the SDE, and last those of the ODE.
BUILT_IN = (
    _reference("euler", schemes.euler_maruyama, EULER_ORDERS, "Euler–Maruyama", sparse=True),
    _reference("milstein", schemes.milstein, MILSTEIN_ORDERS, "Milstein", **LEVY),
    _reference("implicit", schemes.implicit_euler, EULER_ORDERS, _IMPLICIT_EULER, **_IMPLICIT),
    _reference("heun", schemes.heun, HEUN_ORDERS, "Heun", sparse=True, **STRATONOVICH),
    schemes.runge_kutta("reference:rk4",
                        A=[[0, 0, 0, 0], [0.5, 0, 0, 0], [0, 0.5, 0, 0], [0, 0, 1, 0]],
                        b=[1 / 6, 1 / 3, 1 / 3, 1 / 6]),

    _compiled("euler", "euler", EULER_ORDERS, "Euler–Maruyama", scheme="euler"),
    _compiled("milstein", "milstein", MILSTEIN_ORDERS, "Milstein", scheme="milstein", **LEVY),
    _compiled("implicit", "implicit", EULER_ORDERS, _IMPLICIT_EULER, scheme="implicit",
              **_IMPLICIT),
    _compiled("splitting", "splitting", orders(1.5, 1.5, 1.0), "Strang splitting with RK4 flows",
              calculus="stratonovich", areas=("space-time", "levy"), fails_at_zero=False),
    _compiled("rk4_euler", "rk4_euler", EULER_ORDERS, "RK4 for the drift, Euler for the noise"),

    _diffrax("euler", "Euler", EULER_ORDERS, "Euler–Maruyama", scheme="euler"),
    _diffrax("milstein", "Milstein", HEUN_ORDERS, "Milstein without Lévy areas",
             scheme="milstein", calculus=None),
    _diffrax("euler_heun", "EulerHeun", HEUN_ORDERS,
             "Euler for the drift, Heun for the noise", scheme="euler-heun", **STRATONOVICH),
    _diffrax("heun", "Heun", HEUN_ORDERS, "Heun", scheme="heun", **STRATONOVICH),
    _diffrax("midpoint", "Midpoint", HEUN_ORDERS, "Explicit midpoint",
             scheme="midpoint", **STRATONOVICH),
    _diffrax("ralston", "Ralston", HEUN_ORDERS, "Ralston", **STRATONOVICH),
    _diffrax("reversible_heun", "ReversibleHeun", EULER_ORDERS, "Reversible Heun",
             scheme="reversible-heun", hazard=_unstable, **STRATONOVICH),
    _diffrax("sea", "SEA", orders(1.0), "Shifted Euler", **SHIFTED),
    _diffrax("sra1", "SRA1", orders(1.5), "Rößler's SRA1", **SHIFTED),
    _diffrax("shark", "ShARK", orders(1.5), "Shifted Runge–Kutta", **SHIFTED),
    _diffrax("general_shark", "GeneralShARK", orders(1.5, 1.0, 0.5),
             "Shifted Runge–Kutta for any noise", **SHIFTED),
    _diffrax("spark", "SPaRK", orders(1.5, 1.0, 0.5), "Splitting-path Runge–Kutta", **SHIFTED),
    _diffrax("slowrk", "SlowRK", orders(1.5, 1.5, 0.5), "Runge–Kutta for commutative noise",
             **SHIFTED),

    _torchsde("euler", "euler", EULER_ORDERS, "Euler–Maruyama", scheme="euler"),
    _torchsde("milstein", "milstein", orders(1.0, diagonal=1.0), "Milstein",
              scheme="milstein", calculus=None, hazard=_transposed_jacobian),
    _torchsde("milstein_grad_free", ("milstein", True), orders(1.0, diagonal=1.0),
              "Milstein by finite differences"),
    _torchsde("srk", "srk", orders(1.5, diagonal=1.5), "Rößler's SRA1 and SRI2W1",
              areas=("space-time",)),
    _torchsde("euler_heun", "euler_heun", HEUN_ORDERS,
              "Euler for the drift, Heun for the noise", scheme=_euler_heun_if_autonomous,
              **STRATONOVICH),
    _torchsde("heun", "heun", HEUN_ORDERS, "Heun", scheme="heun", **STRATONOVICH),
    _torchsde("midpoint", "midpoint", HEUN_ORDERS, "Explicit midpoint",
              scheme="midpoint", **STRATONOVICH),
    _torchsde("log_ode", "log_ode", MILSTEIN_ORDERS, "Midpoint with Lévy areas",
              scheme="midpoint", **STRATONOVICH, **LEVY),
    _torchsde("reversible_heun", "reversible_heun", EULER_ORDERS, "Reversible Heun",
              scheme="reversible-heun", hazard=_unstable, **STRATONOVICH),

    _sdeint("euler", "itoEuler", EULER_ORDERS, "Euler–Maruyama", scheme="euler"),
    _sdeint("heun", "stratHeun", HEUN_ORDERS, "Heun", scheme="heun", **STRATONOVICH),
    _sdeint("sri2", ("itoSRI2", "I"), MILSTEIN_ORDERS, "Rößler's SRI2", **LEVY),
    _sdeint("srs2", ("stratSRS2", "J"), MILSTEIN_ORDERS, "Rößler's SRS2", **STRATONOVICH, **LEVY),
    _sdeint("kp2is", ("stratKP2iS", "J"), EULER_ORDERS,
            "Kloeden and Platen's implicit two-step scheme", hazard=_falls_short, **STRATONOVICH,
            **LEVY),

    Solver("scipy:dop853", Deferred("epidrift.adapters.scipy"), {"none": 8.0},
           summary="Adaptive, to a relative tolerance of 1e-12", flexible=True, adaptive=True),
    _diffrax("tsit5", "Tsit5", {"none": 5.0}, "Adaptive, to a relative tolerance of 1e-11",
             adaptive=True, hazard=_may_slide),
)

# The solvers that move whole individuals by a model's transitions, with no Brownian motion.
INDIVIDUALS = (
    _jumps("jumps:exact", Deferred("epidrift.engine.jumps.exact", "ExactIntegrator"), {},
           summary="Every jump, at its exact time", adaptive=True, cost=2, unfit=_noisy_rates),
    _jumps("jumps:multinomial",
           Deferred("epidrift.engine.jumps.multinomial", "MultinomialIntegrator"), {},
           summary="Euler-multinomial steps", cost=1, unfit=_no_single_origin),
)
# fmt: on
