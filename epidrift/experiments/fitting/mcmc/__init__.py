"""Posteriors by particle Markov chain Monte Carlo.

`sampling` is the public call. It runs independent chains (`running`) in the unbounded space of
`priors`, judges their `mixing`, and gives a `posterior`. A chain is of one series (`metropolis`),
or of several that share unknowns (`gibbs`).
"""
