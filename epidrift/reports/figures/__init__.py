"""Matplotlib figures of arrays and frames, one module for each kind of result."""
