"""Maximising a log-likelihood that may be known only with Monte Carlo noise.

These modules know nothing of models. They see a function on the unit cube, and call its value the
height. `surface` climbs to one local maximum, `search` does so from several starts, and `intervals`
profiles the best. Without noise, `smooth` leads the way. `pooling` climbs a sum over series.
Arrays of points are (points, unknowns).
"""
