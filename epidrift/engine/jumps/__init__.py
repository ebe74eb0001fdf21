"""Jump processes: a model's transitions, moving whole individuals.

There are three methods. `starts` rounds the starting states for the first two, and `watch` notes
the peaks, passages and areas of the two that are exact.

Exact jumps by rejection, the solver jumps:exact, for any rates and events:

- `exact` is the integrator, and `thinning` is its compiled loop.
- `tape` lists the model's formulas as small operations, which `intervals` evaluates on intervals.
- `boxes` keeps each state within an interval, and each rate's bounds up to date.
- `interruptions` fires events among the jumps.

Euler-multinomial steps, the solver jumps:multinomial:

- `multinomial` is the integrator with its compiled loop, and `variates` draws its variates.

Gillespie's direct method, for `simulate_jumps`, is all in `direct`.
"""
