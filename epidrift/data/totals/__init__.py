"""From many records for each time to one, without counting anyone twice.

single, sums        the two ways in: take the only row of each time, or add up its rows
series, panel       the records as series, and those as one array
agreement           the evidence that two series count the same people
overlaps            the search for series that do: totals, subtotals and tiers
double_counting     how to name those to the user, and how to leave them out
"""
