"""Formulas as Python functions, for NumPy, JAX and torch.

`source.build_function` is the way in. A small model becomes straight-line code, which `source`
writes. For a large one, `loops` first finds the formulas that repeat, and `arrays` runs each such
loop as operations on arrays. `runtime` has the functions that generated code calls.

The kernel compiler in `engine/compiled` takes the same straight-line code and the same loops.
"""
