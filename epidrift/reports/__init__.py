"""Arrays and frames in, figures and HTML out."""
