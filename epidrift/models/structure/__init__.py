"""What the formulas prove: what feeds what, totals, counters, derivatives and jump times."""
