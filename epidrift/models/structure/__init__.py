"""What can be read from the formulas, before anything is solved.

Of the states: what feeds what (`graph`), conserved sums (`totals`, on `products`), derivatives
(`jacobians`), roots and switches (`smoothness`), what pushes a state below zero (`at_zero`), and
which states never reach it (`positivity`).
Of time: the parts that depend on it alone (`signals`), their jumps and pulses (`timing`, on
`roots`), their long run (`recurrence`), and where a run outlasts its tables (`reach`).
"""
