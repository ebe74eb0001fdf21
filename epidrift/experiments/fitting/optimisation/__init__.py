"""Maximising a log-likelihood that is known only with Monte Carlo noise.

These modules know nothing of models. They see a function on the unit cube, and call its value the
height. `surface` climbs to one local maximum, `search` does so from several starts, and `intervals`
profiles the best. Arrays of points are (points, unknowns).
"""
