"""The maximum of a model's likelihood, and its intervals, at a step that does not move them.

`maximising` searches one series. Iterated filtering (`iterated`) or SciPy brings each start near a
maximum, and the `optimisation` package takes it from there. `panels` searches several series.
"""
