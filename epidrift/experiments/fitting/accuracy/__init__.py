"""The step of a particle filter, judged by the answer that it gives.

`choice` finds a solver and a first step. `shifts` measures how far that step moves a likelihood,
an estimate or a forecast, and `settling` shortens it until none moves by much.
"""
