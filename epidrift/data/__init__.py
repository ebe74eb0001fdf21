"""Reading surveillance files into frames with one row of numbers for each date.

`cases.read_cases` runs the stages in order:

    files/      bytes to a `CellGrid`: archives, encodings, separators and workbooks
    tables/     the grid to `Records`: the header, the times, the chosen rows and their counts
    totals/     the records to one row for each date, with nobody counted twice
    findings    gaps, blanks and backlogs in the finished frame

`cells/` serves them all: it reads one number, date or name.

A file declares nothing about its layout, so the stages go by evidence, and most of their thresholds
are rules of thumb. What a stage assumes or leaves out, it appends to a list of notes that is handed
down. Where two readings would give different counts and nothing settles it, the stage raises an
error that names the keyword to pass.
"""

from epidrift.data.cases import read_cases

__all__ = ["read_cases"]
