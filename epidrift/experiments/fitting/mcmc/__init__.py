"""Posteriors by particle Markov chain Monte Carlo.

`sampling` is the public call. It runs independent chains (`metropolis`) in the unbounded space of
`priors`, judges their `mixing`, and gives a `posterior`.
"""
