"""The state-space model, its particle filter and its likelihood.

`state_space` says how particles move (by `propagation`) and what they predict. `particle_filter`
weighs and resamples them. `replicates` runs several filters, for an estimate of the likelihood with
its error. `step` chooses the time step and checks it. `problem` sets all this up for some
`unknowns`, and `likelihood` is the public call that has none.
"""
