"""From a text file or a workbook to a `CellGrid`. `formats.read_grid` is the way in."""
