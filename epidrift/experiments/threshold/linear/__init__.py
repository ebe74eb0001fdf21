"""A model near its states without infection: the linearisation, and the rates that drive it.

`Infection` is the way in: a model with its infected states named. It holds the `Linearisation`
of the formulas, with and without their `demographic` noise, and their `Forcing` in time. A `Regime`
is the times and the disease-free states at which they are evaluated, perhaps in an `Environment`
that switches at random.
"""
