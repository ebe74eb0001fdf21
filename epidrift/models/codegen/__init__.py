"""Formulas as Python source, for NumPy, JAX and torch."""
