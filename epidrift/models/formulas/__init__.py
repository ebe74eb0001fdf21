"""The equations of a model, and the stochastic calculus on them.

- `equations`: `Equations` holds the drift and the noise, and derives the Itô–Stratonovich
  correction, the terms of Milstein's scheme and the class of the noise. Read it first.
- `rules`: the transitions and events that `Equations` holds beside them.
- `event_checks`: formulas that detect an event which does not do what its author meant.
- `undefined`: why a formula has no value at a point, and the guard to write.
- `rounding`: the effects of events, rounded to integers for runs on individuals.
"""
