"""The commands that solve for a distribution or a time of passage."""
