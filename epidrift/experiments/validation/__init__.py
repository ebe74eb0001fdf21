"""Whether a solver, a step or a diffusion approximation can be trusted.

`compare` and `convergence` run solvers on one Brownian motion at several steps (`levels`), and
measure them against a much finer solution. `jumps` sets approximations against exact jumps.
"""
