"""Finite Markov chains in continuous time, and the linear algebra that answers questions on them.

The master equation and the discretised Fokker–Planck equation both come here as a `Chain`.
`evolution` carries a law forward in time. `long_run` and `passage` solve the steady equations, on
the linear solver in `resolvent`.
"""
