"""Estimates by maximum likelihood, with profile intervals.

`estimation` is the public call, and `maximising` its search. Iterated filtering (`iterated`) or
SciPy brings each start near a maximum, and the `optimisation` package takes it from there.
"""
