"""The growth rate of a small infection: its top Lyapunov exponent, found by two routes.

`rate` chooses the method, and checks one route against the other. Where no formula gives the rate,
each route is simulated by the one loop in `lyapunov`, on equations, steps and noise of its own:

- `tangent` simulates the linearised model.
- `following` follows a tiny infection in the whole model.
- `invasion` does either of those for a model with events.

`scales` tells how short the steps and how long the runs must be, `gated` derives equations whose
parts can be switched off, and `background` simulates the uninfected states alone. `onset` traces
the way from the start to the long run.
"""
