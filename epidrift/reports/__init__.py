"""Arrays and frames in; text, figures and HTML out.

A result describes itself as a `page.Page`. `terminal` prints that and `html` writes it, both with
`tables` for the frames and `glossary` for the terms. `figures` draws with Matplotlib.
"""
