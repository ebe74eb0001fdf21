"""What a cell holds: a number, a date, a week or a name."""
