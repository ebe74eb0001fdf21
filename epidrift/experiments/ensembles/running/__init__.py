"""Solving a model for many paths, which are kept or reduced as they come."""
