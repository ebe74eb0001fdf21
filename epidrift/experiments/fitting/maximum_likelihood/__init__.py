"""Estimates by maximum likelihood, with profile intervals."""
