"""The state-space model and its particle filter.

`state_space` says where particles halt and what they carry, `propagation` how they move, and
`expectations` what they predict. `planning` lays that out for compiled code. `particle_filter`
weighs and resamples them. `replicates` runs several filters, for an estimate of the likelihood with
its error. The other modules check a model against its data.
"""
