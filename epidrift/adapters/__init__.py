"""How an equation is solved: the solver records, and one module for each library.

A solver is a record (`solver`) that names an adapter: a function from a `Problem` to an integrator.
`records` lists the built-in ones, `registry` finds one by name, and `solver.refusal` decides
whether it suits a model. A library's adapter only translates the formulas (`translation`) and hands
over our noise. The library takes the steps. `reference` has the textbook programs in plain NumPy.

The names here are what an adapter outside the package needs.
"""

from epidrift.adapters.translation import UnitClock
from epidrift.engine.problem import stepwise
from epidrift.models.codegen.runtime import namespace

__all__ = ["UnitClock", "namespace", "stepwise"]
