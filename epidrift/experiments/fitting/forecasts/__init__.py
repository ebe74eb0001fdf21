"""What follows from a fit or a posterior: forecasts, hidden states and scenarios.

All draw the unknowns (`uncertainty`), run a filter for each draw, and resample its particles by
the draw's weight. `forecast` then runs them on through the `future` rows, and `smoothing` traces
them back, as `nowcast` does for incomplete counts. `projection` runs some `interventions` on from
them. The work comes in independent `blocks`, whose spread gives the Monte Carlo errors.
"""
