"""The SymPy expressions that formulas are made of, and the tools that read and rewrite them.

What an expression can hold:

- `symbols`: t0, x0, x1, …, p0, p1, …, which stand for the time, the states and the parameters.
- `functions`: NumPy's operations that jump or have a kink, such as comparisons and `maximum`.
- `literal`: arithmetic in the order in which it was written, for where rounding matters.
- `tables`: columns of data, and lookups in them.
- `sums`: a long sum, or a row of a matrix product, as one node.

What is done with expressions:

- `walk`: traversal and rewriting of the expression DAG.
- `algebra`: derivatives, tests for zero, and linear relations.
- `intervals`: bounds on a formula over a box, from its `primitives`.
- `instants`: floors and comparisons in t, made safe against the rounding error of t.

`layout` maps the user's names to positions in the flat vectors x and p, and `named` lets the
user's functions read those vectors by name.

SymPy sorts the terms of a sum and the factors of a product by the names of their classes and
symbols, and generated code follows that order. Renaming a concrete function class or a symbol can
therefore change the last digits of seeded paths, and the keys of events in saved files.
"""
