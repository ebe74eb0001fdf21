"""From a grid of cells to records: one for each time and region, with its counts.

    layout          finds the table, with `header`, `shifts`, `times` and `calendar_columns`
    selection       keeps the rows that were asked for
    records         reads their counts, with `undated`, `years` and `count_columns`
    line_lists      counts the rows instead, where each is a person

A long table has a column of times. A wide one has dates as its headers.
"""
