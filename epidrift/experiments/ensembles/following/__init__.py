"""Following paths through every step, for answers that saved times would miss.

A seed makes paths repeatable. A `replay` solves them again, at their own step or at a shorter one
on the same noise. `tracking` and `bridge` find each path's answers on the way, and `step_errors`
compares those of two steps.
"""
