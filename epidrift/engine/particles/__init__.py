"""The compiled loops of the particle filter, which work in place on one array of particles.

`bootstrap` is the filter's loop over the data. At each leg it calls `moves`, and at each row
`formulas`, `densities` and `resampling`. A filter that needs Python between those, as for an event
or a density of the user's, calls them one by one, and gets the same particles.
"""
