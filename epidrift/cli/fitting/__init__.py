"""The commands that set a model against a file of counts, and what they have in `common`."""
