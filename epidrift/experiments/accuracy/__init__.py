"""How short a step must be: it is refined until the answer settles.

`checking` chooses a step by the rule in `refinement`, on the trial runs of `pilot`. Before that,
`remedies` tries logarithms and implicit steps, and `damping` finds what those get wrong unseen.
"""
