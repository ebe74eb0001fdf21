"""How an equation is solved: the noise, the solver records and one module for each library.

The names here are what an adapter outside the package needs.
"""

from epidrift.engine.problem import UnitClock, stepwise
from epidrift.models.formulas.codegen import namespace

__all__ = ["UnitClock", "namespace", "stepwise"]
