"""Posteriors by particle Markov chain Monte Carlo."""
