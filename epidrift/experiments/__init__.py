"""What is asked of a model: simulation, comparison, thresholds and fits.

Each question has a folder. The modules beside them hold what all share: the checks of arguments
(`settings`), values that differ by path (`draws`), notes on a run (`diagnostics`, `timing`,
`individuals`, `low_counts`), sample `statistics`, and the base of every `result`.
"""
