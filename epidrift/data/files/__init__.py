"""From a text file or a workbook to a grid of cells."""
