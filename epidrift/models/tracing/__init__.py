"""Tracing: from a user's NumPy functions to formulas, by calling them on symbols.

- `callables`: `trace`, the way in. Read it first.
- `arguments`: what a function is called with, as tracers or as numbers.
- `calls`: one call of a user's function, and the explanation of what it raises.
- `checks`: the comparison of a trace with its function, on numbers.
- `rebinding`: a second try for functions that put tracers into NumPy's own arrays.
- `shapes` and `noise`: the accepted forms of what a user gives or returns.
- `tracers/`: the objects that stand in for arrays, and record what NumPy does to them.
"""
