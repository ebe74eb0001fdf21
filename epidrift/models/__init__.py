"""What the equation is: declaration, tracing, calculus, structure and the catalogue.

Begin with `model`. A `Model` calls the user's functions on symbols (`tracing`), which gives
`Equations` (`formulas`). Those and their numbers make an `SDE` (`sde`), and that is all that the
other layers read. `structure`, `codegen` and `printing` derive what they need from its formulas.
"""
