"""Many paths of a model, kept (`simulate`) or reduced as they come (`summarize`).

A verb sets a run up and solves it in `running`, and wraps what it gets in a class of `results`.
Both lean on `following`, which finds the paths' answers and their step errors, on `statistics`, and
on `run_settings`.
"""
