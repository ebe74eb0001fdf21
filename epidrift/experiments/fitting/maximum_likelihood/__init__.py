"""Estimates by maximum likelihood, with profile intervals.

`estimation` is the public call, on the `searching` package. `pooled_draws` has the uncertainty of a
panel's estimates, and `incidental` warns of a bias in them.
"""
