"""The model without noise: its ODE solution, equilibria, orbits and time scales."""
