"""Forecasts from past dates, scored on what followed: the public call, and its result."""
