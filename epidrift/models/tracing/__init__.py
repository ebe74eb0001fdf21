"""From a user's NumPy callables to formulas."""
