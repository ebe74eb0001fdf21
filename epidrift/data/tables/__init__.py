"""From a grid of cells to records: the header, the times and the counts."""
