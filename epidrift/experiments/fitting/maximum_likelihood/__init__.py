"""Estimates by maximum likelihood, with profile intervals.

`estimation` is the public call. Iterated filtering (`iterated`) brings each start near a maximum,
and the `optimisation` package takes it from there.
"""
