"""How short a step must be: it is refined until the answer settles.

`stepping` searches for a step, on the trial runs of `pilot`. Before that, `remedies` tries
logarithms and implicit steps, and `damping` finds what the latter get wrong unseen.
"""
