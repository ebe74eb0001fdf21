"""Maximising a log-likelihood that is known only with Monte Carlo noise."""
