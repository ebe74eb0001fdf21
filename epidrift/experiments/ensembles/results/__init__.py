"""What `simulate` and `summarize` return: tables, files and reports."""
