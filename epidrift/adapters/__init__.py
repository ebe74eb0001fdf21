"""How an equation is solved: the solver records, and one module for each library.

The names here are what an adapter outside the package needs.
"""

from epidrift.adapters.translation import UnitClock
from epidrift.engine.problem import stepwise
from epidrift.models.codegen.source import namespace

__all__ = ["UnitClock", "namespace", "stepwise"]
