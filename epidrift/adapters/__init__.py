"""How an equation is solved: the noise, the solver records and one module for each library.

The names here are what an adapter outside the package needs.
"""

from epidrift.adapters.problem import UnitClock, stepwise
from epidrift.models.codegen import namespace

__all__ = ["UnitClock", "namespace", "stepwise"]
