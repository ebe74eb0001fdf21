"""The model without its noise, as a dynamical system.

`ode` solves it, and `timescale` says how fast it moves. `equilibria` finds where it comes to rest,
and `orbits` the cycle that it settles on under periodic forcing. `floquet` and `perron` give the
growth rates of linear systems, and `linearisation` a model's own. `arrays` has two helpers.
"""
