"""A model for people to read: as plain text, LaTeX and MathML."""
