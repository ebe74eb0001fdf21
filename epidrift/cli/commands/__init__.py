"""The commands that run an experiment, one module for each."""
