"""From many rows for each date to one, without counting anyone twice."""
