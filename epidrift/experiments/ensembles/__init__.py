"""Many paths of a model, kept (`simulate`) or reduced as they come (`summarize`).

A verb sets a run up and solves it in `running`, and wraps what it gets in a class of `results`.
Both lean on `statistics`, which answers questions about paths, and on `run_settings`.
"""
