"""Fits, posteriors and unfinished work on disk.

`records` writes plain values as NetCDF. `identity` tells whether a model is the one that was
fitted, and `checkpoints` keeps the finished stages of a long call.
"""
