"""From a user's NumPy callables to formulas."""

from epidrift.models.tracing import shortcuts, traced

traced.Traced.shortcut = shortcuts.shortcut
