"""Stochastic epidemic models, declared once and checked on every solver."""
